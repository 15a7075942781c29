# UNTESTED: this file has never been run. It is for Envoy's v3 API.
# Before you rely on it, try the checks in docs/services.md.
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
                # Envoy and the service must read a path the same way.
                normalize_path: true
                merge_slashes: true
                path_with_escaped_slashes_action: REJECT_REQUEST
                # WSGI and CGI read Quath_Scope as Quath-Scope.
                common_http_protocol_options:
                  headers_with_underscores_action: DROP_HEADER
                route_config:
                  virtual_hosts:
                    - name: readings
                      domains: [readings.example.org]
                      request_headers_to_remove: [authorization, x-original-url, x-rewrite-url]
                      routes:
                        - match: {path_separated_prefix: /readings}
                          route: {cluster: protected_service}
                http_filters:
                  - name: envoy.filters.http.ext_authz
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
                      transport_api_version: V3
                      failure_mode_allow: false
                      status_on_error: {code: ServiceUnavailable}
                      http_service:
                        server_uri: {uri: "http://127.0.0.1:8000", cluster: quath, timeout: 5s}
                        # Envoy appends the client's path. The closing slash keeps it out of the scopes.
                        path_prefix: /api/v1/gate/readings:write/
                        authorization_response:
                          # These replace any headers of the same names that the client sent.
                          allowed_upstream_headers:
                            patterns:
                              - exact: quath-device-id
                              - exact: quath-scope
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router

  # Tokens cross the link to Quath. Give it a TLS transport socket if it leaves this machine.
  clusters:
    - name: quath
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
