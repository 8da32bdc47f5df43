# What the checks of every boot share.

nbd_socket=/run/vdmcache/nbd.sock

# bash -e ignores a command that starts with `!`.
refused() {
    if "$@"; then return 1; fi
}

# Usage: refused_with TEXT COMMAND...
refused_with() {
    refused "${@:2}" 2>/run/refusal
    grep -F -- "$1" /run/refusal
}

eventually() {
    local - deadline=$((SECONDS + 600))
    set +x
    until "$@"; do
        ((SECONDS < deadline)) || return 1
        sleep 0.5
    done
}

# Usage: prints TEXT COMMAND...    Unlike a pipe into grep -q, it lets the command finish.
prints() {
    local - output
    set +x
    output=$("${@:2}") && [[ $output == *"$1"* ]]
}

# Usage: field NAME COMMAND...    The first value of that name in the command's JSON.
field() {
    "${@:2}" | sed -n "s/^ *\"$1\": \"\\?\\([^\",]*\\).*/\\1/p" | sed -n 1p
}

statistic() {
    field "$2" vdmstat --json "$1"
}

generation() {
    field service_generation admvdisk --json info
}

property() {
    systemctl show --value --property "$2" "$1"
}

# Usage: new_volume NAME BED-SIZE FED-SIZE
new_volume() {
    truncate -s "$2" "/srv/$1.bed"
    admvdisk create "$1" --bed "/srv/$1.bed" --fed "/var/cache/$1.fed" --fed-size "$3"
}

# Usage: fill DIRECTORY MEBIBYTES    Writes a file there, and its checksum on the root disk.
fill() {
    head -c "$2M" /dev/urandom | tee "$1/data" | cksum >"/root/${1//\//_}.sum"
}

# Usage: verify DIRECTORY    Reads that file from the device, not from memory.
verify() {
    [[ $(dd if="$1/data" bs=1M iflag=direct status=none | cksum) == $(<"/root/${1//\//_}.sum") ]]
}

# udev reads a device, and has its partitions made anew, whenever a writer closes it.
settle() {
    udevadm settle --timeout 600
}

no_io_errors() {
    refused prints 'I/O error' dmesg
}

# stty waits until the report has left the serial port.
power_off() {
    echo 'power off'
    stty -opost <&1
    systemctl poweroff "$@" 2>/dev/null
}
