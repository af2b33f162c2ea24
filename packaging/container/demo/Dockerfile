# Dovecot and Postfix for ../compose.yaml, with a self-signed certificate. Not for real mail.
FROM debian:bookworm-slim
# hadolint ignore=DL3008
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        dovecot-imapd dovecot-lmtpd postfix ssl-cert \
    && rm -rf /var/lib/apt/lists/*
COPY dovecot.conf /etc/dovecot/dovecot.conf
COPY main.cf /etc/postfix/main.cf
COPY start /usr/local/bin/start
ENTRYPOINT ["start"]
