-- For wrk: each thread sends its file of requests once, and keeps the answers for load.py to judge.
local ffi = require("ffi")
ffi.cdef [[
    typedef struct { long seconds, nanoseconds; } moment;
    int clock_gettime(int clock, moment *result);
    long read(int descriptor, void *buffer, size_t size);
]]
local MONOTONIC = ffi.os == "OSX" and 6 or 1
local moment = ffi.new("moment")

local function now()
    ffi.C.clock_gettime(MONOTONIC, moment)
    return tonumber(moment.seconds) + tonumber(moment.nanoseconds) / 1e9
end

local function report(line)
    io.stdout:write(line .. "\n")
    io.stdout:flush()
end

local threads = 0
function setup(thread)
    thread:set("number", threads)
    threads = threads + 1
end

local requests, times, statuses, bodies = {}, {}, {}, {}
local sent, answered = 0, 0
local path, started, on_trial

function init(arguments)
    path = arguments[1] .. "/" .. number
    local file = assert(io.open(path .. ".requests", "rb"))
    for size in file:lines() do
        requests[#requests + 1] = file:read(tonumber(size))
    end
    file:close()
    -- wrk asks its first thread for one request that it only parses.
    on_trial = number == 0
end

function request()
    if on_trial then
        on_trial = false
        return requests[1]
    end
    if not started then
        -- All threads start together, when standard input closes.
        report("ready")
        ffi.C.read(0, ffi.new("char[1]"), 1)
        started = now()
    end
    sent = sent + 1
    -- Sending nothing leaves a connection idle.
    return requests[sent] or ""
end

function response(status, _, body)
    answered = answered + 1
    times[answered], statuses[answered], bodies[answered] = now(), status, body or ""
    if answered < #requests then
        return
    end
    local file = assert(io.open(path .. ".answers", "wb"))
    file:write(string.format("%.6f\n", started))
    for i = 1, answered do
        file:write(string.format("%.6f %d %d\n", times[i], statuses[i], #bodies[i]), bodies[i])
    end
    file:close()
    wrk.thread:stop()
    report("finished")
end

function done(_, latency)
    report(string.format("[%d, %d]", latency:percentile(50), latency:percentile(99)))
end
