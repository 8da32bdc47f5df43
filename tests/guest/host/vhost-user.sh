# A daemon on the host, which gives a guest its disks by vhost-user and does what the guest asks.

host_admvdisk() {
    "$binaries/admvdisk" --control "$work/host/state/control.sock" "$@" >>"$work/host/log" 2>&1
}

start_daemon() {
    "$binaries/vdmcached" --state-dir "$work/host/state" >>"$work/host/log" 2>&1 &
    daemon=$!
    until host_admvdisk info; do
        kill -0 "$daemon" || die "the host's daemon did not start"
        sleep 0.2
    done
}

# Sets $disk_options, for QEMU.
export_disks() {
    local name slot=10
    mkdir -p "$work/host/done"
    truncate -s 64M "$work/host/vm.bed"
    seq 200000 | head -c 1M >"$work/host/fixed.bed" || true
    start_daemon
    trap 'kill -KILL "$daemon"' EXIT
    host_admvdisk create vm --bed "$work/host/vm.bed" --fed "$work/host/vm.fed" --fed-size 8M
    host_admvdisk create fixed --bed "$work/host/fixed.bed" --no-cache --read-only
    disk_options=(-virtfs "local,path=$work/host/done,mount_tag=done,security_model=none,readonly=on")
    for name in vm fixed; do
        host_admvdisk export $name --vhost-user "$work/host/$name.sock"
        # Late slots, so that the root disk stays /dev/vda.
        disk_options+=(-chardev "socket,id=$name,path=$work/host/$name.sock,reconnect=1"
            -device "vhost-user-blk-pci,chardev=$name,addr=0x$((slot++))")
    done
}

# Usage: obey_guest REPORT    A line "host: WORD" has host_WORD run, whose status goes to a file.
obey_guest() {
    local word status
    for word in $(sed -n 's/^host: \([a-z_]*\)\.$/\1/p' "$1"); do
        [[ ! -e $work/host/done/$word ]] || continue
        status=0
        "host_$word" || status=$?
        echo $status >"$work/host/status"
        mv "$work/host/status" "$work/host/done/$word"
    done
}

host_restart() {
    kill "$daemon" && wait "$daemon" && start_daemon
}

host_grow() {
    truncate -s 96M "$work/host/vm.bed" && host_admvdisk grow vm
}

host_crash() {
    kill -KILL "$daemon"
    wait "$daemon" 2>/dev/null
    start_daemon
}

host_check_the_bed() {
    host_admvdisk flush vm && with_tools e2fsck -fn "$work/host/vm.bed" >>"$work/host/log" 2>&1
}
