# A service behind Quath's gate, for Traefik's file provider, together with traefik-static.yml.
# Change the two servers, the name (everywhere), the certificate and the routers.
# docs/services.md explains it.
http:
  routers:
    readings: &protected
      entryPoints: [websecure]
      tls: {}
      service: protected-service
      rule: Host(`readings.example.org`) && PathRegexp(`^/readings(/|$)`)
      middlewares: [gate-readings, drop-token]
    firmware:
      <<: *protected
      rule: Host(`readings.example.org`) && PathRegexp(`^/firmware(/|$)`)
      middlewares: [gate-firmware, drop-token]
    whoami:
      <<: *protected
      rule: Host(`readings.example.org`) && Path(`/whoami`)
      middlewares: [gate-any-device, drop-token]
    # Traefik picks the scope by the path, so it refuses a path that the service might read another
    # way. It has decoded all but the reserved characters by now.
    ambiguous:
      <<: *protected
      priority: 100000
      rule: >-
        Host(`readings.example.org`) &&
        PathRegexp(`(?i)^/[^/]*%2f|(/|%2f)(/|%2f|\.\.?(/|%2f|$))|[;#\\\x00-\x1f]|%(5c|3b|23|25)`)
      middlewares: [refuse]
      service: noop@internal
    quath:
      entryPoints: [quath]
      rule: PathPrefix(`/api/v1/gate/`)
      middlewares: [unavailable]
      service: quath

  middlewares:
    # One for each set of scopes, with commas between, or - for any device. After @ comes the name
    # that devices call, with its port unless that is the default.
    gate-readings:
      forwardAuth: &gate
        address: http://127.0.0.1:8001/api/v1/gate/@readings.example.org/readings:write
        # So Traefik itself sets X-Forwarded-Method and X-Forwarded-Uri.
        trustForwardHeader: false
        maxResponseBodySize: 65536
        authRequestHeaders:
          [Authorization, Signature-Input, Signature, Content-Digest, Content-Type]
        # These replace any headers of the same names that the client sent.
        authResponseHeaders: [Quath-Device-Id, Quath-Scope]
    gate-firmware:
      forwardAuth:
        <<: *gate
        address: http://127.0.0.1:8001/api/v1/gate/@readings.example.org/firmware:read
    gate-any-device:
      forwardAuth:
        <<: *gate
        address: http://127.0.0.1:8001/api/v1/gate/@readings.example.org/-
    drop-token:
      headers:
        customRequestHeaders:
          # The service has no need of the token, and so cannot leak it.
          Authorization: ""
          # Some frameworks route by these instead of the path.
          X-Original-URL: ""
          X-Rewrite-URL: ""
    # No client has this address.
    refuse:
      ipAllowList: {sourceRange: [255.255.255.255], rejectStatusCode: 400}
    unavailable:
      errors:
        status: ["502", "504"]
        statusRewrites: {"502": 503, "504": 503}
        service: noop@internal

  # Tokens cross both of these links. Use https for one that leaves this machine.
  services:
    quath:
      loadBalancer:
        passHostHeader: false
        serversTransport: quath
        servers:
          - url: http://127.0.0.1:8000
    protected-service:
      loadBalancer:
        servers:
          - url: http://127.0.0.1:9000

  serversTransports:
    quath:
      forwardingTimeouts: {dialTimeout: 5s, responseHeaderTimeout: 10s, idleConnTimeout: 20s}

tls:
  certificates:
    - certFile: /etc/ssl/readings/fullchain.pem
      keyFile: /etc/ssl/readings/key.pem
