# Runs each check_* function of this boot's script, in order, and then its `finish`.
# A check fails at its first failing command.

script=/test/$(sed 's/.*vdm_script=\([^ ]*\).*/\1/' /proc/cmdline).sh
check_seconds_max=1500

exec >/dev/ttyS1 2>&1
stty -opost <&1

for check in $(sed -n 's/^check_\([a-z0-9_]*\)() {$/\1/p' "$script"); do
    began=$SECONDS
    # Some checks cause I/O errors, and others look for them.
    dmesg --clear
    if timeout --foreground -k 10 $check_seconds_max bash -euo pipefail -O inherit_errexit \
        -c ". /test/common.sh; . /test/mounts.sh; . $script; set -x; check_$check" >/run/check.log 2>&1; then
        echo "ok $check ($((SECONDS - began)) s)"
    else
        echo "FAILED $check ($((SECONDS - began)) s)"
        {
            tail -n 40 /run/check.log
            journalctl --boot --lines 25 --output short-monotonic --no-hostname
        } | sed 's/^/    /'
    fi
done

. /test/common.sh
. "$script"
finish
