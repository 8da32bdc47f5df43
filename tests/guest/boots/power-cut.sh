# After a power cut in the middle of SQLite's commits.

check_every_commit_survives_a_power_cut() {
    local reported
    reported=$(sed 's/.*vdm_last_commit=\([0-9]*\).*/\1/' /proc/cmdline)
    ((reported >= 150))
    eventually mountpoint /srv/data
    # Its unit must not be stopped half way through its start.
    eventually mountpoint /srv/plain
    [[ $(sqlite3 /srv/data/commits.db 'PRAGMA integrity_check') == ok ]]
    [[ $(sqlite3 /srv/data/commits.db \
        "SELECT count(*) FROM commits WHERE number <= $reported AND sum = sha3(body)") == "$reported" ]]
    verify /srv/data
    systemctl stop vdmcache-attach@data vdmcache-nbd-client@plain
    admvdisk flush data
    e2fsck -fn "$(field device admvdisk --json list data)"
}

check_socket_activation() {
    systemctl stop vdmcached
    prints data admvdisk list
    systemctl stop vdmcached
    nbdinfo --can flush "nbd+unix:///data?socket=$nbd_socket"
    eventually systemctl --quiet is-active vdmcached
}

check_a_purge_keeps_the_volumes() {
    dpkg --purge vdmcache
    refused systemctl --quiet is-active vdmcached vdmcached-nbd.socket vdmcached-control.socket
    refused test -e /usr/bin/vdmcached
    dpkg --install /root/newer/*.deb
    systemctl start srv-data.mount
    verify /srv/data
}

finish() {
    power_off --force --force
}
