# What guide.rs puts before each of the guide's examples: stand-ins for the programs that need
# systemd, LVM, a guest or the kernel's NBD driver. tests/guest and tests/dasd run the real ones.
set -eux

clean_up() {
    if mountpoint -q srv/mvs; then command umount --lazy srv/mvs; fi
    for job in $(jobs -p); do kill "$job" || true; done
}
trap clean_up EXIT

uri() { echo "nbd+unix:///${1##*/}?socket=daemon.nbd"; }

# Runs a program on a copy of the attached volume that is its last argument, and writes the copy back.
on_volume() {
    local device=${!#}
    test -e "$device"
    nbdcopy "$(uri "$device")" "$device"
    command "$@"
    nbdcopy --flush "$device" "$(uri "$device")"
}

admvdisk() {
    case $1 in
    attach) nbdinfo --size "$(uri "$2")" >"dev/vdm/$2" ;;
    detach) rm "dev/vdm/$2" ;;
    *) command admvdisk "$@" ;;
    esac
}

mkfs.ext4() { on_volume mkfs.ext4 "$@"; }
fsck.ext4() { on_volume fsck.ext4 "$@"; }
resize2fs() { on_volume resize2fs "$@"; }
mount() { fsck.ext4 -fn "$(awk -v at="$1" '$2 == at { print $1 }' etc/fstab)"; }
umount() { if mountpoint -q "$1"; then command umount "$1" && wait; else test -d "$1"; fi; }
lvextend() { truncate --size "$2" dev/disk/by-id/ata-slow; }

# Hercules' own copier reads every track of the file that the emulator would open.
hercules() { dasdcopy -q -o CKD srv/mvs/mvsres.ckd seen.ckd; }

qemu-system-x86_64() {
    if [[ $* =~ path=([^,]*) ]]; then
        test -S "${BASH_REMATCH[1]}"
    else
        [[ $* =~ file=([^,]*) ]]
        qemu-img compare -F raw srv/vm.qcow2 "${BASH_REMATCH[1]}"
    fi
}

packaging/build-deb() { :; }
dpkg() { :; }
systemctl() { :; }
journalctl() { :; }
