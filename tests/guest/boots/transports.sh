# Disks that the host's daemon serves by vhost-user, and then our own daemon's devices, in a
# guest with little memory.

vm=/dev/disk/by-id/virtio-vm

# Usage: ask_host WORD    See host/vhost-user.sh. Each word serves once.
ask_host() {
    echo "host: $1." >/dev/ttyS1
    eventually test -e "/mnt/done/$1"
    [[ $(<"/mnt/done/$1") == 0 ]]
}

# Usage: queue DEVICE ATTRIBUTE
queue() {
    cat "/sys/block/$(basename "$(realpath "$1")")/queue/$2"
}

# Usage: raw_round_trip DEVICE    Writes, with and without FUA, zeroes and a discard.
raw_round_trip() {
    [[ $(queue "$1" write_cache) == 'write back' ]]
    head -c 4M /dev/urandom >/root/expected
    dd if=/root/expected of="$1" bs=2M oflag=direct status=none
    dd if=/root/expected of="$1" bs=4k count=4 oflag=direct,dsync status=none
    (($(queue "$1" write_zeroes_max_bytes) > 0))
    blkdiscard --force --zeroout --offset 64K --length 128K "$1"
    dd if=/dev/zero of=/root/expected bs=64k seek=1 count=2 conv=notrunc status=none
    blkdiscard --force --offset 4M --length 1M "$1"
    dd if="$1" bs=2M count=2 iflag=direct status=none | cmp - /root/expected
}

check_vhost_user_disks_are_as_exported() {
    mount --mkdir -t 9p -o ro,trans=virtio done /mnt/done
    settle
    [[ $(blockdev --getsize64 $vm) == $((64 << 20)) ]]
    [[ $(blockdev --getro $vm /dev/disk/by-id/virtio-fixed | xargs) == '0 1' ]]
    seq 1000 | cmp -n 3000 - /dev/disk/by-id/virtio-fixed
    raw_round_trip $vm
    # The second processor has a queue of its own.
    chcpu --enable 1
    [[ $(ls "/sys/block/$(basename "$(realpath $vm)")/mq" | wc -l) == 2 ]]
    taskset --cpu-list 1 dd if=$vm bs=2M count=2 iflag=direct status=none | cmp - /root/expected
    chcpu --disable 1
}

check_vhost_user_ext4_outlasts_a_restart() {
    mkfs.ext4 -q $vm
    mount --mkdir $vm /mnt/vm
    fill /mnt/vm 4
    undisturbed_by /mnt/vm ask_host restart
    fstrim /mnt/vm
    verify /mnt/vm
}

check_vhost_user_ext4_grows_under_its_mount() {
    ask_host grow
    eventually prints $((96 << 20)) blockdev --getsize64 $vm
    resize2fs $vm
    verify /mnt/vm
    no_io_errors
}

check_vhost_user_crash_gives_errors_until_a_reset() {
    local device
    device=$(basename "$(realpath "/sys/block/$(basename "$(realpath $vm)")/device")")
    sync --file-system /mnt/vm
    # The daemon has answered this write, but nobody has asked it for a flush.
    dd if=/dev/urandom of=/mnt/vm/unflushed bs=64k count=4 oflag=direct
    ask_host crash
    refused sync /mnt/vm/unflushed
    refused dd if=$vm of=/dev/null count=1 iflag=direct
    umount /mnt/vm
    # This resets the disk, as a reboot would.
    echo "$device" >/sys/bus/virtio/drivers/virtio_blk/unbind
    echo "$device" >/sys/bus/virtio/drivers/virtio_blk/bind
    settle
    mount $vm /mnt/vm
    verify /mnt/vm
    umount /mnt/vm
    ask_host check_the_bed
}

check_ublk_names_the_missing_module() {
    dpkg --install /root/target/debian/*.deb
    new_volume data 64M 16M
    mkdir -p /run/modprobe.d
    echo 'install ublk_drv /bin/false' >/run/modprobe.d/none.conf
    refused_with 'modprobe ublk_drv' admvdisk attach data --ublk
    rm /run/modprobe.d/none.conf
}

check_ublk_mounts_by_fstab_inside_the_sandbox() {
    local cap_sys_admin=$((1 << 21)) pf_memalloc_noio=0x80000
    admvdisk attach data --ublk
    (($(cut -d ' ' -f 9 "/proc/$(property vdmcache-ublk@data MainPID)/stat") & pf_memalloc_noio))
    (((0x$(sed -n 's/^CapEff:\s*//p' "/proc/$(property vdmcached MainPID)/status") & cap_sys_admin) == 0))
    [[ $(queue /dev/vdm/data fua) == 1 ]]
    raw_round_trip /dev/vdm/data
    mkfs.ext4 -q /dev/vdm/data
    settle
    systemctl stop vdmcache-ublk@data
    refused test -e /dev/ublkc0
    mkdir /srv/data
    echo '/dev/vdm/data /srv/data ext4 _netdev,x-systemd.requires=vdmcache-ublk@data.service 0 2' >>/etc/fstab
    systemctl daemon-reload
    systemctl start srv-data.mount
    prints /dev/ublkb findmnt /srv/data
    fill /srv/data 4
    refused_with 'in use' admvdisk detach data
    refused_with 'already attached' admvdisk attach data
    refused_with 'admvdisk detach' admvdisk rename data other
    no_io_errors
}

check_ublk_mount_outlasts_growth_and_an_upgrade() {
    truncate -s 96M /srv/data.bed
    prints 'keeps its size' admvdisk grow data
    mount_outlasts vdmcache-ublk@data dpkg --install /root/newer/*.deb
}

check_ublk_crash_gives_errors() {
    sync --file-system /srv/data
    dd if=/dev/urandom of=/srv/data/unflushed bs=64k count=4 oflag=direct
    systemctl kill --signal KILL vdmcached
    refused sync /srv/data/unflushed
    eventually systemctl --quiet is-failed vdmcache-ublk@data
    eventually prints 'may have lost writes' journalctl --boot --unit vdmcache-ublk@data
    # The way back that the manual gives. systemd may have unmounted it, since its device is gone.
    eventually refused systemctl --quiet is-active dev-vdm-data.device
    systemctl stop srv-data.mount
    systemctl start srv-data.mount
    verify /srv/data
    systemctl stop vdmcache-ublk@data
    refused mountpoint /srv/data
}

check_ublk_xfs_with_fstrim() {
    trim_frees_the_bed xfs --ublk --sector-size 4096
    xfs_repair -n -f /srv/xfs.bed
}

# As after `cargo install`: a daemon and a supervisor that systemd knows nothing of.
check_ublk_without_systemd() {
    local daemon reader
    export VDM_CONTROL=/root/own/control.sock
    start() {
        vdmcached --state-dir /root/own --reactors 2 --bed /srv/own.bed --name own 3<&- &
        daemon=$!
        eventually admvdisk list own
    }
    stop() {
        kill $daemon
        wait $daemon
    }
    reads_a_sector() { [[ $(dd count=1 iflag=direct <&3 | wc -c) == 512 ]]; }
    truncate -s 8M /srv/own.bed
    echo , | sfdisk --quiet /srv/own.bed
    start
    admvdisk attach own --ublk --pause 600 --foreground >/run/attached &
    eventually test -s /run/attached
    eventually test -e /dev/vdm/own-part1

    # A second supervisor takes over from one that was killed, while a read waits.
    kill -KILL $!
    wait $! || true
    stop
    dd if=/dev/vdm/own bs=1M iflag=direct status=none | cmp - /srv/own.bed &
    reader=$!
    start
    admvdisk attach own
    wait $reader

    admvdisk create other --bed mem:1M --fed /root/other.fed --fed-size 2M
    refused_with 'cannot follow' admvdisk link own --fed /root/other.fed
    admvdisk remove other
    exec 3</dev/vdm/own-part1
    refused_with 'open, so it is not detached' admvdisk detach own --wait 1
    admvdisk detach own --force
    refused reads_a_sector
    exec 3<&-

    # A daemon that stays away gives errors, not a hang.
    admvdisk attach own --ublk --pause 2
    settle
    exec 3</dev/vdm/own
    stop
    refused reads_a_sector
    refused test -e /dev/vdm/own
}

check_nbd_ext4_grows_under_its_mount() {
    new_volume small 32M 8M
    admvdisk attach small --sector-size 4096
    mkfs.ext4 -q /dev/vdm/small
    mount --mkdir /dev/vdm/small /mnt/small
    truncate -s $(((64 << 20) + 512)) /srv/small.bed
    admvdisk grow small
    [[ $(blockdev --getsize64 /dev/vdm/small) == $((64 << 20)) ]]
    resize2fs /dev/vdm/small
    systemctl restart vdmcached
    fallocate --length 40M /mnt/small/large
    fill /mnt/small 1
    verify /mnt/small
    umount /mnt/small
    admvdisk detach small
    no_io_errors
}

check_ublk_writing_more_than_memory() {
    write_more_than_memory 150 --ublk
}

finish() {
    power_off --force --force
}
