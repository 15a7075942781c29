# A service behind Quath's gate. Change the two clusters, the name (everywhere), the certificate
# and the routes. docs/services.md explains it.
static_resources:
  listeners:
    - name: readings
      address:
        socket_address: {address: 0.0.0.0, port_value: 443}
      filter_chains:
        - transport_socket:
            name: envoy.transport_sockets.tls
            typed_config:
              "@type": type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.DownstreamTlsContext
              common_tls_context:
                tls_certificates:
                  - certificate_chain: {filename: /etc/ssl/readings/fullchain.pem}
                    private_key: {filename: /etc/ssl/readings/key.pem}
          filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: readings
                use_remote_address: true
                strip_any_host_port: true
                # An ambiguous path is refused, not repaired: a repaired one would not match its signature.
                normalize_path: false
                path_with_escaped_slashes_action: KEEP_UNCHANGED
                upgrade_configs:
                  - upgrade_type: websocket
                http_filters:
                  # Every spelling, since WSGI, CGI and PHP read Quath_Scope and Quath.Scope as
                  # Quath-Scope. Some frameworks route by the other two instead of the path.
                  - name: drop-claimed-identity
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.header_mutation.v3.HeaderMutation
                      mutations:
                        request_mutations:
                          - remove_on_match:
                              key_matcher: {safe_regex: {regex: "quath.*|x.(original|rewrite).url"}}
                          # These would pose as the two that the gate checked.
                          - remove_on_match:
                              key_matcher: {safe_regex: {regex: "content[^-](digest|type)"}}
                  - name: gate
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
                      failure_mode_allow: false
                      status_on_error: {code: ServiceUnavailable}
                      # Besides Authorization, which Envoy always sends.
                      allowed_headers:
                        patterns:
                          - exact: signature-input
                          - exact: signature
                          - exact: content-digest
                          - exact: content-type
                      http_service:
                        # For a route that names no scopes. No device has this one.
                        path_override: /api/v1/gate/@readings.example.org/unlisted-route
                        server_uri: &quath {uri: "http://127.0.0.1:8000", cluster: quath, timeout: 10s}
                        authorization_request: &question
                          headers_to_add:
                            - {key: x-forwarded-for, value: "%DOWNSTREAM_REMOTE_ADDRESS_WITHOUT_PORT%"}
                            - {key: x-forwarded-method, value: "%REQ(:METHOD)%"}
                            - {key: x-forwarded-uri, value: "%REQ(:PATH)%"}
                        authorization_response: &identity
                          allowed_upstream_headers:
                            patterns: [{exact: quath-device-id}, {exact: quath-scope}]
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
                route_config:
                  virtual_hosts:
                    - name: readings
                      domains: [readings.example.org]
                      # The service has no need of the token, and so cannot leak it.
                      request_headers_to_remove: [authorization]
                      routes:
                        # Envoy picks the scope by the path, so it refuses a path that the service
                        # might read another way.
                        - match:
                            safe_regex:
                              regex: '(?i)/[^/]*%2f.*|.*(/|%2f)(/|%2f|\.\.?(/|%2f|$)).*'
                          direct_response: {status: 400}
                          typed_per_filter_config: &no_gate
                            gate:
                              "@type": &per_route type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthzPerRoute
                              disabled: true
                        - match:
                            prefix: /
                            headers:
                              - name: ":path"
                                string_match:
                                  safe_regex:
                                    regex: '(?i)[^?]*([;#\\]|%(2e|5c|3b|23|25|[01][0-9a-f])).*'
                          direct_response: {status: 400}
                          typed_per_filter_config: *no_gate
                        # The gate's path ends in the scopes, with commas between, or - for any device.
                        # After @ comes the name that devices call, with its port unless that is 443.
                        - match: {path_separated_prefix: /readings}
                          route: {cluster: protected_service}
                          typed_per_filter_config:
                            gate:
                              "@type": *per_route
                              check_settings:
                                http_service:
                                  path_override: /api/v1/gate/@readings.example.org/readings:write
                                  server_uri: *quath
                                  authorization_request: *question
                                  authorization_response: *identity
                        - match: {path_separated_prefix: /firmware}
                          route: {cluster: protected_service}
                          typed_per_filter_config:
                            gate:
                              "@type": *per_route
                              check_settings:
                                http_service:
                                  path_override: /api/v1/gate/@readings.example.org/firmware:read
                                  server_uri: *quath
                                  authorization_request: *question
                                  authorization_response: *identity
                        - match: {path: /whoami}
                          route: {cluster: protected_service}
                          typed_per_filter_config:
                            gate:
                              "@type": *per_route
                              check_settings:
                                http_service:
                                  path_override: /api/v1/gate/@readings.example.org/-
                                  server_uri: *quath
                                  authorization_request: *question
                                  authorization_response: *identity
                        - match: {prefix: /}
                          direct_response: {status: 404}
                          typed_per_filter_config: *no_gate

  # Tokens cross the link to Quath. Give it a TLS transport socket if it leaves this machine.
  clusters:
    - name: quath
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config: {http_protocol_options: {}}
          # Shorter than Quath's own, so that Envoy never sends on a connection that is being closed.
          common_http_protocol_options: {idle_timeout: 20s}
      load_assignment:
        cluster_name: quath
        endpoints:
          - lb_endpoints:
              - endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 8000}}}
    - name: protected_service
      load_assignment:
        cluster_name: protected_service
        endpoints:
          - lb_endpoints:
              - endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 9000}}}
