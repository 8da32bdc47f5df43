# A new system: the README's quick start, the service, and restarts under a mount.

check_quick_start() {
    bash -ex /test/quick-start
    [[ $(findmnt --noheadings --output SOURCE /srv/data) == "$(realpath /dev/vdm/data)" ]]
    fill /srv/data 4
    verify /srv/data
    (($(statistic data read_hit_count) > 0 && $(statistic data write_count) > 0))
}

check_package_contents() {
    for program in vdmcached admvdisk vdmstat vdmdasd vdmsim; do
        prints $program $program --version
        man --where $program
        prints "$program" bash -c ". /usr/share/bash-completion/completions/$program; complete -p $program"
        test -s /usr/share/zsh/vendor-completions/_$program
        test -s /usr/share/fish/vendor_completions.d/$program.fish
    done
    prints 'sector\-size' zcat "$(man --where admvdisk-attach)"
    man --where admvdisk-shadow-merge vdmdasd-convert
    prints /etc/vdmcache/vdmcached.toml dpkg-query --show --showformat '${Conffiles}' vdmcache
    [[ -z $(dpkg --verify vdmcache) ]]
}

check_sandbox_and_notifications() {
    local pid pf_memalloc_noio=0x80000
    pid=$(property vdmcached MainPID)
    [[ $(field io_engine admvdisk --json info) == uring ]]
    for flusher in "$pid" "$(property vdmcache-attach@data MainPID)"; do
        (($(cut -d ' ' -f 9 "/proc/$flusher/stat") & pf_memalloc_noio))
    done
    grep -E '^Seccomp:\s+2' "/proc/$pid/status"
    refused touch "/proc/$pid/root/etc/forbidden"
    prints 'ready:' property vdmcached StatusText
    (($(property vdmcached WatchdogTimestampMonotonic) > 0))
    prints 'starting' journalctl --unit vdmcached --priority info..info
}

check_reload() {
    printf '[exports.data]\nread_only = true\n' >>/etc/vdmcache/vdmcached.toml
    systemctl reload vdmcached
    eventually nbdinfo --is read-only "nbd+unix:///data?socket=$nbd_socket"
    sed -i 's/^read_only = true/read_only = false/' /etc/vdmcache/vdmcached.toml
    systemctl reload vdmcached
    eventually nbdinfo --can write "nbd+unix:///data?socket=$nbd_socket"
}

check_restart_under_a_mount() {
    mount_outlasts vdmcache-attach@data systemctl restart vdmcached
}

check_upgrade_under_a_mount() {
    mount_outlasts vdmcache-attach@data dpkg --install /root/newer/*.deb
    prints -2 dpkg-query --show vdmcache
    refused prints deleted readlink "/proc/$(property vdmcached MainPID)/exe"
    grep -x 'read_only = false' /etc/vdmcache/vdmcached.toml
}

check_a_mounted_volume_is_not_taken_away() {
    refused_with 'in use' admvdisk detach data
    refused_with 'already attached' admvdisk attach data
    refused_with 'is attached' dpkg --remove vdmcache
    refused admvdisk rename data other
    verify /srv/data
}

check_nbd_client_unit() {
    new_volume plain 64M 16M
    echo 'OPTIONS=-block-size 4096' >/etc/vdmcache/nbd-client/plain
    systemctl start vdmcache-nbd-client@plain
    mkfs.ext4 -q /dev/vdm/plain
    # udev is now reading what mkfs wrote.
    systemctl stop vdmcache-nbd-client@plain
    mkdir /srv/plain
    echo '/dev/vdm/plain /srv/plain ext4 _netdev,x-systemd.requires=vdmcache-nbd-client@plain.service 0 0' >>/etc/fstab
    systemctl daemon-reload
    systemctl start srv-plain.mount
    fill /srv/plain 2
    systemctl restart vdmcached
    eventually systemctl --quiet is-active srv-plain.mount
    verify /srv/plain
    no_io_errors
}

check_a_partition_mounted_by_hand() {
    new_volume manual 64M 16M
    admvdisk attach manual
    settle
    echo , | sfdisk --quiet /dev/vdm/manual
    settle
    eventually test -e /dev/vdm/manual-part1
    mkfs.ext4 -q /dev/vdm/manual-part1
    settle
    mount --mkdir /dev/vdm/manual-part1 '/srv/by hand'
    refused_with 'in use' admvdisk detach manual
}

# The data is still only in memory when the shutdown begins.
finish() {
    generation >/root/generation
    for directory in /srv/data /srv/plain '/srv/by hand'; do fill "$directory" 3; done
    power_off
}
