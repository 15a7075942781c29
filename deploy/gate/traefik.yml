# UNTESTED: this file has never been run. It is for Traefik 3's file provider.
# Before you rely on it, try the checks in docs/services.md.
http:
  routers:
    readings:
      # The last clause keeps out paths that the service might read another way.
      rule: >-
        Host(`readings.example.org`) && PathRegexp(`^/readings(/|$)`)
        && !PathRegexp(`//|/\.\.?(/|$)|[;%\\]`)
      entryPoints: [websecure]
      tls: {}
      middlewares: [drop-claimed-identity, quath-readings-write]
      service: protected-service

  middlewares:
    # An empty value removes the header. WSGI and CGI read Quath_Scope as Quath-Scope.
    drop-claimed-identity:
      headers:
        customRequestHeaders:
          Quath-Device-Id: ""
          Quath_Device_Id: ""
          Quath_Device-Id: ""
          Quath-Device_Id: ""
          Quath-Scope: ""
          Quath_Scope: ""
          X-Original-URL: ""
          X-Rewrite-URL: ""
    # One of these for each set of scopes. Use https if the link leaves this machine.
    quath-readings-write:
      forwardAuth:
        address: http://127.0.0.1:8000/api/v1/gate/readings:write
        authRequestHeaders: [Authorization]
        authResponseHeaders: [Quath-Device-Id, Quath-Scope]

  services:
    protected-service:
      loadBalancer:
        servers:
          - url: http://127.0.0.1:9000
