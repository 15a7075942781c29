/* Cycling, stamping and re-enrolment of one device, with the network in an attacker's hands.
 *
 * The network is the set of all that was ever sent. Any member may arrive at any moment, any
 * number of times, or never: that is loss, delay, reordering and replay. A server that crashes
 * before its commit is a lost request, and one that crashes after it is a lost answer.
 * Keys are numbers and signatures cannot be forged, so this says nothing about cryptography.
 */

#ifndef CYCLES
#define CYCLES 3
#endif
#ifndef REENROLMENTS
#define REENROLMENTS 2
#endif
#ifndef MAX_TIME
#define MAX_TIME 2
#endif
/* The requests that a device may need to get a token, once the network has healed. */
#define PATIENCE 5

/* Key 0 is registered. The device's keys follow it, and then the administrator's. */
#define FIRST_DELIVERED (CYCLES + 2)
#define TAKEN (FIRST_DELIVERED + REENROLMENTS)  /* another device's key */
#define THIEFS (TAKEN + 1)
#define NONE (TAKEN + 2)

#define bit(n) (1 << (n))
#define has(set, n) (((set) & bit(n)) != 0)

/* Requests. */
#define NOTHING 0
#define CYCLE 1
#define STAMP 2
/* Answers. Only IGNORED, which stands for a 401, is unsigned. */
#define IGNORED 0
#define SUCCESS 1
#define WRONG_TIME 2
#define CYCLE_REQUIRED 3
#define SUSPENDED 4
#define KEY_REUSED 5

/* The server's database. */
byte current = 0, previous = NONE, time = 0, count = 0;
bool must_cycle = true, suspended = false;
int installed = bit(0) | bit(TAKEN);

/* The device's disk, and then its memory. */
byte key = 0, pending = NONE;
byte guess = 0, awaited = NOTHING;
bool tried_pending = false, told_to_cycle = false;

/* The administrator's re-enrolment in progress. */
byte delivering = NONE;

/* The network. A retired key is given to the attacker, so its STAMPs need not be remembered. */
byte approver[NONE] = NONE;  /* by new key: who approved the CYCLE that was sent */
byte counts_sent[NONE];      /* by new key: the counts of the REENROLLs that were sent */
byte times_sent = 0;         /* the times of the STAMPs that the current key has sent */
int confirmed = 0;           /* the keys that a CYCLEOK has named */
byte answers = 0;            /* the answers to the device's latest request */
byte times_told = 0;         /* the times in those answers */
bool healed = false, served = false;

/* For the assertions and the bounds only. */
byte tokens = 0;             /* the times at which the current key has had a token */
byte cycles_begun = 0, cycles_done = 0, reenrolments_begun = 0, requests_since_healing = 0;

/* The properties. Each is always 1, and is there to put its name in Spin's report. */
hidden byte no_key_returns = 1, only_the_current_key_signs = 1;
hidden byte one_token_per_key_and_time = 1, gets_a_token_unaided = 1;
#define require(property, holds) assert(property && (holds))

/* Scratch, within one atomic step. */
byte answer, x, y;

#define is_retired(k) (has(installed, k) && (k) != current && (k) != TAKEN)
#define authentic(signer) ((signer) == current)
#define keeps_old_key (pending == NONE || tried_pending)

inline choose(variable, most) {
  variable = 0;
  do
  :: variable < most -> variable++
  :: break
  od
}

inline end_step() {
  answer = 0; x = 0; y = 0
}

inline install(new) {
  require(no_key_returns, !has(installed, new));
  installed = installed | bit(new);
  confirmed = confirmed | bit(new);
  current = new; time = 0; tokens = 0; times_sent = 0
}

inline serve_cycle(new, signer) {
  if
  :: new == current && signer == previous -> answer = SUCCESS /* a repeat changes nothing */
  :: else ->
     if
     :: !authentic(signer) -> answer = IGNORED
     :: authentic(signer) && suspended -> answer = SUSPENDED
     :: authentic(signer) && !suspended && has(installed, new) -> answer = KEY_REUSED
     :: else ->
        require(only_the_current_key_signs, signer == current);
        previous = current; must_cycle = false; cycles_done++;
        install(new);
        answer = SUCCESS
     fi
  fi
}

inline serve_stamp(signer, at) {
  if
  :: !authentic(signer) -> answer = IGNORED
  :: authentic(signer) && at != time -> answer = WRONG_TIME
  :: else ->
     if
     :: suspended -> answer = SUSPENDED
     :: !suspended && (must_cycle || time == MAX_TIME) -> answer = CYCLE_REQUIRED
     :: else ->
        require(only_the_current_key_signs, signer == current);
        require(one_token_per_key_and_time, !has(tokens, time));
        tokens = tokens | bit(time);
        answer = SUCCESS
     fi;
     time = (time < MAX_TIME -> time + 1 : time)
  fi
}

inline serve_reenroll(new, claimed_count) {
  if
  :: claimed_count == count && !has(installed, new) ->
     previous = NONE; must_cycle = true; count++;
     install(new)
  :: else /* a repeat or a refusal, and neither changes anything */
  fi
}

active proctype server() {
end:
  do
  :: atomic { /* The device's latest request arrives, for the first time or again. */
       awaited != NOTHING && !(healed && answers != 0) ->
       if
       :: awaited == CYCLE -> serve_cycle(pending, key)
       :: awaited == STAMP -> serve_stamp(key, guess); times_told = times_told | bit(time)
       fi;
       answers = answers | bit(answer);
       end_step()
     }
  :: atomic { /* Any earlier request arrives, or one that a retired key has signed. */
       !healed ->
       choose(x, THIEFS);
       if
       :: approver[x] != NONE -> serve_cycle(x, approver[x])
       :: counts_sent[x] != 0 ->
          choose(y, REENROLMENTS);
          if
          :: has(counts_sent[x], y) -> serve_reenroll(x, y)
          :: else
          fi
       :: x <= MAX_TIME && has(times_sent, x) -> serve_stamp(current, x)
       :: is_retired(x) -> serve_stamp(x, time)
       :: is_retired(x) -> serve_cycle(THIEFS, x)
       :: skip
       fi;
       end_step()
     }
  od
}

inline drop_pending() {
  pending = NONE; tried_pending = false
}

inline finish_request() {
  awaited = NOTHING; answers = 0; times_told = 0
}

/* No signed answer to this request came. */
inline give_up() {
  tried_pending = awaited == CYCLE; /* the pending key stays */
  finish_request()
}

inline take_answer(names_this_request) {
  if
  :: !names_this_request || answer == IGNORED -> give_up()
  :: else ->
     if
     :: awaited == CYCLE && answer == SUCCESS ->
        key = pending; guess = 0; told_to_cycle = false;
        drop_pending()
     :: awaited == CYCLE && answer == KEY_REUSED -> drop_pending()
     :: awaited == CYCLE && answer != SUCCESS && answer != KEY_REUSED -> tried_pending = true
     :: awaited == STAMP ->
        guess = x; tried_pending = false;
        told_to_cycle = answer == CYCLE_REQUIRED;
        served = healed && answer == SUCCESS
     fi;
     finish_request()
  fi
}

inline count_request() {
  requests_since_healing = requests_since_healing + healed;
  require(gets_a_token_unaided, requests_since_healing <= PATIENCE)
}

active proctype device() {
  do
  :: served -> break
  :: atomic { /* A new key goes to disk, in a step of its own, before it is sent. */
       !served && awaited == NOTHING && pending == NONE &&
       ((healed && told_to_cycle) || (!healed && cycles_begun < CYCLES)) ->
       if
       :: cycles_begun++; pending = cycles_begun
       :: !healed -> pending = TAKEN
       fi
     }
  :: atomic {
       !served && awaited == NOTHING && !keeps_old_key ->
       count_request();
       approver[pending] = (pending == TAKEN -> NONE : key);
       awaited = CYCLE
     }
  :: atomic {
       !served && awaited == NOTHING && keeps_old_key && !(told_to_cycle && pending == NONE) ->
       count_request();
       times_sent = (key == current -> times_sent | bit(guess) : times_sent);
       awaited = STAMP
     }
  :: atomic { /* One of the answers that the server has given to this request arrives. */
       answers != 0 ->
       choose(answer, KEY_REUSED);
       choose(x, MAX_TIME);
       if
       :: has(answers, answer) && (awaited == CYCLE || has(times_told, x)) -> take_answer(true)
       :: else
       fi;
       end_step()
     }
  :: atomic { /* A CYCLEOK names only the key, so one for an earlier copy is as good. */
       !healed && awaited == CYCLE && has(confirmed, pending) ->
       answer = SUCCESS; take_answer(true); end_step()
     }
  :: atomic { /* The attacker has a device too, and so can have any refusal signed. */
       !healed && awaited != NOTHING ->
       choose(x, MAX_TIME);
       select(answer : WRONG_TIME .. KEY_REUSED);
       take_answer(false); /* it names another request */
       end_step()
     }
  :: atomic { !healed && awaited != NOTHING -> give_up() }
  :: atomic { /* A crash. Even the time may come back wrong. */
       !healed ->
       finish_request(); tried_pending = false; told_to_cycle = false;
       choose(guess, MAX_TIME)
     }
  od
}

active proctype administrator() {
end:
  do
  :: atomic { !healed -> must_cycle = true } /* the key expires, or a cycle is ordered */
  :: atomic { !healed -> suspended = !suspended }
  :: atomic { /* A re-enrolment begins, perhaps in place of one that got no answer. */
       !healed && reenrolments_begun < REENROLMENTS ->
       delivering = FIRST_DELIVERED + reenrolments_begun;
       reenrolments_begun++;
       counts_sent[delivering] = bit(0)
     }
  :: atomic { /* WRONG_TIME told it the count. */
       delivering != NONE && !has(confirmed, delivering) ->
       counts_sent[delivering] = counts_sent[delivering] | bit(count)
     }
  :: atomic { /* CYCLEOK came, so the device is given its credential. */
       delivering != NONE && has(confirmed, delivering) && awaited == NOTHING ->
       key = delivering; guess = 0; told_to_cycle = false; delivering = NONE;
       drop_pending()
     }
  :: atomic { !healed && delivering == NONE && !suspended -> healed = true }
  od
}

/* The test requires that every line is reached, and so that the bounds are used in full. */
active proctype witness() {
end:
  served && cycles_done > CYCLES && count == REENROLMENTS
}
