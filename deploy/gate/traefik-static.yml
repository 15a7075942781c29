# Traefik's own settings for traefik-dynamic.yml, which is not safe without them. Run it with
# `traefik --configFile=traefik-static.yml`, or merge it into yours.
global:
  checkNewVersion: false
  sendAnonymousUsage: false

entryPoints:
  websecure:
    address: ":443"
    http:
      # WSGI, CGI and PHP read Quath_Scope and Quath.Scope as Quath-Scope.
      aliasHeadersStrategy: delete
      # An ambiguous path is refused, not repaired: a repaired one would not match its signature.
      sanitizePath: false
  # Traefik asks Quath through itself, since forwardAuth alone gives 500 when Quath is down.
  quath:
    address: 127.0.0.1:8001
    forwardedHeaders:
      trustedIPs: [127.0.0.1]
      notAppendXForwardedFor: true

providers:
  file:
    filename: /etc/traefik/traefik-dynamic.yml
