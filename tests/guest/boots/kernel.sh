# The kernel's NBD client, file systems and devices, in a guest with little memory.

# Usage: connect VOLUME [NBD-CLIENT-OPTION...]    Sets $device.
connect() {
    device=$(nbd-client -unix $nbd_socket -name "$@" | sed -n 's/^Connected //p')
    test -b "$device"
}

disconnect() {
    settle
    nbd-client -d "$device"
}

# Only until the check ends: emulating more processors than the host has is slow.
use_four_processors() {
    chcpu --enable 1-3
    trap 'chcpu --disable 1-3' EXIT
}

check_package_installs() {
    dpkg --install /root/target/debian/*.deb
    systemctl is-active vdmcached
    modprobe nbd
    settle
}

# Usage: round_trip CONNECTIONS SECTOR-BYTES    What was written reaches the BED, byte for byte.
round_trip() {
    local name=raw-$1-$2 quarter
    new_volume "$name" 16M 8M
    connect "$name" -connections "$1" -block-size "$2"
    [[ $(blockdev --getss "$device") == "$2" && $(ls "/sys/block/${device#/dev/}/mq" | wc -l) == "$1" ]]
    head -c 16M /dev/urandom >/root/expected
    # The kernel gives each processor its own connection.
    local writers=()
    for quarter in 0 1 2 3; do
        taskset --cpu-list $((quarter % $1)) dd if=/root/expected of="$device" bs=64k skip=$((quarter * 64)) \
            seek=$((quarter * 64)) count=64 oflag=direct status=none &
        writers+=($!)
    done
    for writer in "${writers[@]}"; do wait "$writer"; done
    head -c $((3 * $2)) /dev/urandom >/root/patch
    dd if=/root/patch of=/root/expected bs="$2" seek=7 conv=notrunc status=none
    dd if=/root/patch of="$device" bs="$2" seek=7 oflag=direct conv=fsync status=none
    dd if="$device" bs=1M iflag=direct status=none | cmp - /root/expected
    disconnect
    eventually admvdisk remove "$name"
    cmp "/srv/$name.bed" /root/expected
}

check_nbd_client_1_connection_512() {
    round_trip 1 512
}

check_nbd_client_1_connection_4096() {
    round_trip 1 4096
}

check_nbd_client_4_connections_512() {
    use_four_processors
    round_trip 4 512
}

check_nbd_client_4_connections_4096() {
    use_four_processors
    round_trip 4 4096
}

check_pmem_fed_on_dax() {
    modprobe --all nfit nd_pmem
    settle
    ndctl create-namespace --force --reconfig namespace0.0 --mode fsdax
    mkfs.ext4 -q -b 4096 /dev/pmem0
    mount --mkdir -o dax=always /dev/pmem0 /mnt/dax
    truncate -s 64M /srv/nvram.bed
    admvdisk create nvram --bed /srv/nvram.bed --fed pmem:/mnt/dax/fed --fed-size 32M
    admvdisk modify nvram --flusher none --sequential-cutoff 0
    # "sf" marks a MAP_SYNC mapping, which the kernel grants only on DAX.
    sed -n '\#/mnt/dax/fed#,/^VmFlags/p' "/proc/$(property vdmcached MainPID)/smaps" | grep '^VmFlags.* sf'
    head -c 4M /dev/urandom >/root/expected
    connect nvram
    dd if=/root/expected of="$device" bs=64k oflag=direct conv=fsync status=none
    disconnect
    systemctl kill --signal KILL vdmcached
    eventually prints '"up"' vdmstat --json nvram
    refused cmp -n 4M /srv/nvram.bed /root/expected
    connect nvram
    cmp -n 4M "$device" /root/expected
    disconnect
    eventually admvdisk remove nvram
    cmp -n 4M /srv/nvram.bed /root/expected
}

check_ext4_inside_a_cckd_image() {
    local image=/srv/linux.cckd
    dasdinit -z -linux $image 3390 LNX001 30
    # What fdasd would do: a format-1 DSCB in the VTOC's third record, for tracks 2 to 449.
    head -c 4096 /dev/zero >/root/dscb
    printf '\xf1' | dd of=/root/dscb bs=1 seek=44 conv=notrunc status=none
    printf '\0\0\0\x02\0\x1d\0\x0e' | dd of=/root/dscb bs=1 seek=107 conv=notrunc status=none
    admvdisk create whole --bed "dasd:$image" --no-cache
    admvdisk attach whole --sector-size 4096
    dd if=/root/dscb of=/dev/vdm/whole bs=4096 seek=14 status=none
    admvdisk detach whole
    eventually admvdisk remove whole

    admvdisk create cckd --bed "dasd:$image?partition=1" --fed /var/cache/cckd.fed --fed-size 8M
    admvdisk attach cckd
    mkfs.ext4 -q /dev/vdm/cckd
    mount --mkdir /dev/vdm/cckd /mnt/cckd
    fill /mnt/cckd 2
    umount /mnt/cckd
    admvdisk detach cckd
    eventually admvdisk remove cckd

    # Hercules makes a new image of it, and that one must hold the file.
    dasdcopy -q $image /srv/copy.cckd </dev/null
    admvdisk create copy --bed 'dasd:/srv/copy.cckd?partition=1&ro' --no-cache --read-only
    admvdisk attach copy
    e2fsck -fn /dev/vdm/copy
    mount -o ro /dev/vdm/copy /mnt/cckd
    verify /mnt/cckd
    umount /mnt/cckd
    admvdisk detach copy
}

check_detach_spares_whoever_has_the_device_open() {
    local device detacher
    new_volume open 16M 8M
    device=$(field device admvdisk --json attach open)
    exec 3<"$device"
    refused_with "has $device open" admvdisk detach open --wait 1
    # A refused detach must not take effect at the last close.
    exec 3<&-
    settle
    test -e "/sys/block/${device#/dev/}/backend"

    exec 3<"$device"
    admvdisk detach open --wait 600 3<&- &
    detacher=$!
    # Closing the device sets udev off. These reads come while the detach waits, or before it.
    dd if=/dev/urandom of="$device" bs=64k count=1 status=none
    sleep 2
    dd if="$device" of=/dev/null bs=64k count=4 iflag=direct status=none
    kill -0 $detacher
    exec 3<&-
    wait $detacher
    refused test -e "/sys/block/${device#/dev/}/backend"
    settle
    refused test -L /dev/vdm/open

    # What stopping vdmcache-nbd-client@ does.
    connect open
    dd if=/dev/urandom of="$device" bs=64k count=1 status=none
    admvdisk disconnect "$device"
    refused test -e "/sys/block/${device#/dev/}/pid"
    settle
    no_io_errors
}

# Usage: resend_during STALL-COMMAND RESUME-COMMAND
# The kernel gives a write up on one connection and resends it on another. Once that is answered
# the block is overwritten, and the first copy must not land on top.
resend_during() {
    local writer
    head -c 64k /dev/urandom >/root/old
    head -c 64k /dev/urandom >/root/new
    settle
    $1
    {
        dd if=/root/old of=/dev/vdm/resend bs=64k oflag=direct conv=notrunc status=none
        dd if=/root/new of=/dev/vdm/resend bs=64k oflag=direct conv=notrunc,fsync status=none
    } &
    writer=$!
    eventually prints 'Connection timed out, retrying' dmesg
    $2
    wait $writer
    admvdisk detach resend
    admvdisk flush resend
    dd if=/dev/mapper/slow bs=64k count=1 iflag=direct status=none | cmp - /root/new
    no_io_errors
}

check_resend_past_a_stalled_bed() {
    truncate -s 16M /srv/slow.bed
    modprobe --all loop dm-mod
    dmsetup create slow --noudevsync --table "0 32768 linear $(losetup --find --show /srv/slow.bed) 0"
    settle
    dmsetup mknodes
    admvdisk create resend --bed /dev/mapper/slow --fed /var/cache/resend.fed --fed-size 8M
    admvdisk modify resend --write-through on
    admvdisk attach resend --connections 2 --timeout 5
    resend_during 'dmsetup suspend --nolockfs slow' 'dmsetup resume --noudevsync slow'
}

check_resend_past_a_stalled_daemon() {
    admvdisk modify resend --write-through off
    admvdisk attach resend --connections 2 --timeout 5
    resend_during 'systemctl kill --signal STOP vdmcached' 'systemctl kill --signal CONT vdmcached'
}

# As after `cargo install`: a daemon and a supervisor that systemd knows nothing of.
check_attach_without_systemd() {
    local daemon reader
    export VDM_CONTROL=/root/own/control.sock
    start() {
        vdmcached --state-dir /root/own --bed /srv/own.bed --name own &
        daemon=$!
        eventually admvdisk list own
    }
    stop() {
        kill $daemon
        wait $daemon
    }
    reads_back() { dd if="$device" bs=1M iflag=direct status=none | cmp - /root/expected; }
    head -c 1M /dev/urandom | tee /root/expected >/srv/own.bed
    start
    device=$(field device admvdisk --json attach own --connections 2)
    stop
    reads_back &
    reader=$!
    start
    wait $reader
    admvdisk detach own
    refused_with 'not attached' admvdisk detach own

    # A second supervisor takes over from one that was killed.
    admvdisk attach own --foreground --device "$device" >/run/attached &
    eventually test -s /run/attached
    kill -KILL $!
    wait $! || true
    stop
    start
    admvdisk attach own
    reads_back

    # A mounted file system gets errors after a forced detach.
    mkfs.ext2 -q /dev/vdm/own
    mount --mkdir /dev/vdm/own /mnt/own
    admvdisk detach own --force
    refused dd if=/root/expected of=/mnt/own/file bs=64k count=1 conv=fsync
    umount /mnt/own
    eventually refused test -e "/sys/block/${device#/dev/}/backend"

    # A daemon that stays away gives errors, not a hang.
    admvdisk attach own --pause 10 --device "$device"
    settle
    # Were it closed when the pause ends, it would become empty, and a read of nothing succeeds.
    exec 3<"$device"
    stop
    refused dd if="$device" of=/dev/null count=1 iflag=direct
    refused test -e /dev/vdm/own
}

check_ext4_with_fstrim() {
    trim_frees_the_bed ext4
    e2fsck -fn /srv/ext4.bed
}

check_xfs_with_fstrim() {
    trim_frees_the_bed xfs --connections 4 --sector-size 4096 --device /dev/nbd9 --timeout 600
    xfs_repair -n -f /srv/xfs.bed
}

check_writing_far_more_than_memory() {
    write_more_than_memory 300
}

finish() {
    power_off --force --force
}
