# From the top of the repository:
#   docker build -f packaging/container/Dockerfile -t fail2ban-proxy .

FROM rust:1-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo build --locked --release --all-features

FROM debian:bookworm-slim
RUN groupadd --gid 10001 fail2ban-proxy \
    && useradd --no-log-init --uid 10001 --gid 10001 --home-dir /var/lib/fail2ban-proxy fail2ban-proxy \
    && install -d -m 750 -o 10001 -g 10001 /var/lib/fail2ban-proxy \
    && ln -s fail2ban-proxy /usr/local/bin/fail2ban-haproxy
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /src/target/release/fail2ban-proxy /usr/local/bin/
COPY packaging/container/image.yaml /etc/fail2ban-proxy/config.yaml

USER 10001:10001
WORKDIR /var/lib/fail2ban-proxy
VOLUME /var/lib/fail2ban-proxy
EXPOSE 5514/udp 5514/tcp 8888 9001 12345
HEALTHCHECK --interval=15s --timeout=5s CMD ["fail2ban-proxy", "status"]
ENTRYPOINT ["fail2ban-proxy"]
