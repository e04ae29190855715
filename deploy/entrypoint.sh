#!/bin/sh
# Takes the commands that start a volume server in SeaweedFS's own image, and those of the offline tools.
set -eu

user=1000

if [ "$(id -u)" = 0 ]; then
    # A folder that Docker makes for a bind mount belongs to root.
    if [ "$(stat -c %u:%g /data)" != "$user:$user" ]; then
        chown -R "$user:$user" /data || echo "entrypoint: cannot give /data to user $user" >&2
    fi
    # security.toml is searched for under $HOME.
    HOME=/home/seaweed exec setpriv --reuid "$user" --regid "$user" --clear-groups "$0" "$@"
fi

case ${1:-} in
volume | volume-rust)
    shift
    # The last repeat of a flag wins, so the caller can override both.
    exec seaweed-volume -logtostderr=true -dir=/data -max=0 "$@"
    ;;
*)
    exec seaweed-volume "$@"
    ;;
esac
