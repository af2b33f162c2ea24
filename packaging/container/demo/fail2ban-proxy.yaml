state_dir: /var/lib/fail2ban-proxy

syslog:
  address: 127.0.0.1:5514
  files: [/var/log/mail/dovecot.log, /var/log/mail/postfix.log]

spoa:
  address: 127.0.0.1
nginx:
  address: 127.0.0.1
envoy:
  enabled: false
