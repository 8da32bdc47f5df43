# After an orderly shutdown. It ends with a power cut.

check_fstab_lines_mount_at_boot() {
    for name in data plain; do
        eventually mountpoint /srv/$name
        verify /srv/$name
    done
    [[ $(blockdev --getss /dev/vdm/plain) == 4096 ]]
    refused prints 'ordering cycle' journalctl --boot
}

check_shutdown_order() {
    journalctl --boot -1 --output cat _PID=1 >/run/shutdown.log
    last() { grep -n -- "$1" /run/shutdown.log | tail -n 1 | cut -d : -f 1; }
    for pair in data:attach plain:nbd-client; do
        local name=${pair%:*} unit=vdmcache-${pair#*:}@${pair%:*}.service
        test "$(last "^Unmounted .*srv.$name")" -lt "$(last "^Stopping $unit")"
        test "$(last "^Stopped $unit")" -lt "$(last '^Stopping vdmcached.service')"
    done
    refused grep 'vdmcache.*Failed with result' /run/shutdown.log
    [[ $(generation) == $(</root/generation) ]]
}

check_shutdown_unmounts_what_was_mounted_by_hand() {
    admvdisk attach manual
    settle
    eventually test -e /dev/vdm/manual-part1
    dumpe2fs -h /dev/vdm/manual-part1 >/run/superblock
    refused grep needs_recovery /run/superblock
    mount /dev/vdm/manual-part1 '/srv/by hand'
    verify '/srv/by hand'
    systemctl stop vdmcache-attach@manual vdmcache-nbd-client@plain
    refused grep -E 'srv/(by|plain)' /proc/mounts
    [[ $(ls /dev/vdm) == data ]]
}

check_a_crash_gives_errors() {
    local device
    device=$(realpath /dev/vdm/data)
    echo flushed >/srv/data/note
    sync /srv/data/note
    # The daemon has answered this write, but nobody has asked it for a flush.
    dd if=/dev/urandom of=/srv/data/unflushed bs=64k count=4 oflag=direct
    systemctl kill --signal KILL vdmcached
    refused sync /srv/data/unflushed
    eventually systemctl --quiet is-failed vdmcache-attach@data
    eventually prints 'may have lost writes' journalctl --boot --unit vdmcache-attach@data
    refused dd if="$device" of=/dev/null count=1 iflag=direct
    refused_with 'unmount it first' admvdisk attach data

    # The way back that the manual gives.
    umount /srv/data
    systemctl start srv-data.mount
    [[ $(</srv/data/note) == flushed ]]
    verify /srv/data
}

# Each commit is reported to the host once SQLite has returned from it.
finish() {
    {
        echo 'PRAGMA synchronous = EXTRA; CREATE TABLE commits (number INTEGER PRIMARY KEY, body BLOB, sum BLOB);'
        for ((number = 1; ; number++)); do
            echo "INSERT INTO commits SELECT $number, body, sha3(body) FROM (SELECT randomblob(6000) AS body LIMIT 1 OFFSET 0);"
            echo ".print committed $number."
            ((number != 150)) || echo '.print cut the power'
        done
    } | sqlite3 -bail /srv/data/commits.db
    exit 1
}
