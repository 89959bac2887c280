#!/bin/sh
# Give each NAME a broker account with a new random password, kept in secrets/accounts/NAME.
# A device's account is named after its bed. The first run also makes the stack's own secrets.
set -eu
cd "$(dirname "$0")"

# The folder keeps other users out. Its files must be readable by each container's own user.
umask 022
mkdir -p secrets/accounts
chmod 700 secrets
touch secrets/broker_passwords

random() { od -An -N24 -tx1 /dev/urandom | tr -d ' \n'; }

add() {
    case $1 in
        '' | . | .. | *[/+#:]* | *[![:print:]]* | ' '* | *' ')
            echo "'$1' cannot name an account: leave out / + # : and outer spaces." >&2
            exit 2
            ;;
    esac
    password=$(random)
    printf '%s:%s\n' "$1" "$password" > secrets/new
    if command -v mosquitto_passwd > /dev/null; then
        mosquitto_passwd -U secrets/new
    else
        docker run --rm --user "$(id -u)" --entrypoint mosquitto_passwd -v "$PWD/secrets:/secrets" \
            eclipse-mosquitto:2.0 -U /secrets/new
    fi
    NAME=$1 awk -F: '$1 "" != ENVIRON["NAME"]' secrets/broker_passwords >> secrets/new
    # Written in place, because a running broker has this very file mounted.
    cat secrets/new > secrets/broker_passwords
    rm secrets/new
    printf %s "$password" > "secrets/accounts/$1"
    echo "$1: the password is in $PWD/secrets/accounts/$1"
}

for secret in http_token grafana_password; do
    [ -s "secrets/$secret" ] || random > "secrets/$secret"
done
[ -s secrets/accounts/apneastream ] || add apneastream
for name in "$@"; do
    add "$name"
done
# Not `docker compose kill -s HUP`, after which Docker no longer restarts the broker when it fails.
echo "To make a running broker read them: docker compose exec mosquitto kill -HUP 1"
