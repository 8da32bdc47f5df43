# What a mounted file system must withstand, whichever transport it is on.

# Usage: undisturbed_by DIRECTORY COMMAND...
# Runs the command while the directory, which `fill` has filled, is written and read.
undisturbed_by() {
    local writer reader
    rm -f /run/enough /run/rounds
    while [[ ! -e /run/enough ]]; do
        dd if="$1/data" of="$1/copy" bs=64k oflag=direct conv=fsync status=none
        cmp "$1/data" "$1/copy"
        touch /run/rounds
        sleep 0.5
    done &
    writer=$!
    eventually test -e /run/rounds
    # A reader that never rests, so that the stop leaves requests unanswered.
    while [[ ! -e /run/enough ]]; do verify "$1"; done &
    reader=$!
    "${@:2}"
    touch /run/enough
    wait $writer
    wait $reader
    verify "$1"
    no_io_errors
}

# Usage: mount_outlasts UNIT COMMAND...    The command replaces the daemon, under /srv/data.
mount_outlasts() {
    local daemon supervisor
    daemon=$(property vdmcached MainPID) supervisor=$(property "$1" MainPID)
    undisturbed_by /srv/data "${@:2}"
    [[ $(property vdmcached MainPID) != "$daemon" ]]
    [[ $(property "$1" MainPID) == "$supervisor" ]]
}

# Usage: trim_frees_the_bed TYPE ATTACH-OPTION...
trim_frees_the_bed() {
    local full_kibibytes
    new_volume "$1" 320M 16M
    admvdisk attach "$@"
    "mkfs.$1" -q "/dev/vdm/$1"
    mount --mkdir "/dev/vdm/$1" "/mnt/$1"
    fill "/mnt/$1" 4
    head -c 24M /dev/urandom >"/mnt/$1/junk"
    sync --file-system "/mnt/$1"
    admvdisk flush "$1"
    full_kibibytes=$(du -k "/srv/$1.bed" | cut -f 1)
    rm "/mnt/$1/junk"
    # Freed blocks can be trimmed only once the journal has them.
    umount "/mnt/$1"
    mount "/dev/vdm/$1" "/mnt/$1"
    fstrim "/mnt/$1"
    verify "/mnt/$1"
    umount "/mnt/$1"
    admvdisk detach "$1"
    refused test -e "/dev/vdm/$1"
    eventually admvdisk remove "$1"
    (($(du -k "/srv/$1.bed" | cut -f 1) < full_kibibytes - 20 * 1024))
}

# Usage: write_more_than_memory PERCENT ATTACH-OPTION...
write_more_than_memory() {
    local mebibytes writer
    mebibytes=$(($1 * $(sed -n 's/^MemTotal: *\([0-9]*\) kB/\1/p' /proc/meminfo) / 1024 / 100))
    new_volume big 2G 64M
    admvdisk attach big "${@:2}"
    mkfs.ext4 -q /dev/vdm/big
    mount --mkdir /dev/vdm/big /mnt/big
    # Dirty pages may then fill the memory, so that the daemon's own allocations meet them.
    echo 90 >/proc/sys/vm/dirty_ratio
    head -c 1M /dev/urandom >/root/piece
    stream() { yes /root/piece | head -n "$mebibytes" | xargs cat || [[ ${PIPESTATUS[2]} == 0 ]]; }
    stream >/mnt/big/data &
    writer=$!
    # The new daemon must start, and the supervisor act, while no dirty page can be written.
    has_written() { (($(stat -c %s /mnt/big/data) > mebibytes << 19)); }
    eventually has_written
    systemctl restart vdmcached
    wait $writer
    sync /mnt/big/data
    echo 20 >/proc/sys/vm/dirty_ratio
    stream | cmp - /mnt/big/data
    umount /mnt/big
    admvdisk detach big
    refused prints 'Out of memory' dmesg
    no_io_errors
}
