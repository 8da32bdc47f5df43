# What a guest boots from.
#
# Its root is an ext4 disk with a new /etc and /var. Its /usr is the host's and the unpacked
# packages', under an overlay on that disk, so what it installs is still there at the next boot.

make_initramfs() {
    local tree=$work/initramfs path
    mkdir -p "$tree"/{bin,dev,modules}
    cp "$(with_tools sh -c 'command -v busybox')" "$tree/bin"
    install "$here/init" "$tree"
    with_tools modprobe --dirname "$tools" --set-version "$kernel_version" --config /dev/null \
        --show-depends --all virtio_pci virtio_blk 9pnet_virtio 9p overlay crc32c_generic ext4 |
        while read -r verb path _; do
            [[ $verb == insmod && ! -e $tree/modules/${path##*/} ]] || continue
            xz --decompress --stdout --force "$path" >"$tree/modules/${path##*/}"
            echo "${path##*/}" >>"$tree/load-order"
        done
    (cd "$tree" && find . | bin/busybox cpio -o -H newc -R 0:0 2>/dev/null) >"$work/initrd-$kernel_version"
    rm -r "$tree"
}

# Prints the commands of the README's quick start.
quick_start() {
    sed -n '/^<!-- quick start -->$/,/^<!-- end quick start -->$/p' "$checkout/README.md" |
        sed -n '/^```sh$/,/^```$/{/^```/!p}'
}

# The files that are the same in every new guest.
make_payload() {
    local tree=$work/payload file
    mkdir -p "$tree"/{dev,proc,sys,run,tmp,mnt,srv,root,usr,overlay/{upper,work}} \
        "$tree"/var/{cache,tmp,log/journal,lib/dpkg/{info,updates}} \
        "$tree"/etc/systemd/{system/multi-user.target.wants,system-generators}
    chmod 1777 "$tree/tmp" "$tree/var/tmp"
    ln -s usr/{bin,sbin,lib,lib64} "$tree"
    ln -s ../run "$tree/var/run"

    # The quick start begins in a checkout where the package has just been built.
    "$checkout/packaging/build-deb" --binaries "$binaries" --output "$tree/root/target/debian" >/dev/null
    "$checkout/packaging/build-deb" --binaries "$binaries" --output "$tree/root/newer" --revision 2 >/dev/null
    cp -r "$here/boots" "$tree/test"
    quick_start >"$tree/test/quick-start"
    [[ -s $tree/test/quick-start ]] || die "README.md has no quick start"

    # dpkg needs to know of the package's dependencies, and of nothing else.
    dpkg-query --status libc6:amd64 libgcc-s1:amd64 >"$tree/var/lib/dpkg/status"
    echo 1 >"$tree/var/lib/dpkg/info/format"
    echo /. | tee "$tree"/var/lib/dpkg/info/{libc6,libgcc-s1}:amd64.list >/dev/null

    for file in alternatives ld.so.cache manpath.config mke2fs.conf os-release; do
        [[ ! -e /etc/$file ]] || cp -a "/etc/$file" "$tree/etc"
    done
    for file in passwd group; do cp "/usr/share/base-passwd/$file.master" "$tree/etc/$file"; done
    echo guest >"$tree/etc/hostname"
    echo '127.0.0.1 localhost guest' >"$tree/etc/hosts"
    echo '/dev/vda / ext4 defaults 0 0' >"$tree/etc/fstab"
    # With none, systemd takes this for a first boot and enables every service in /usr.
    od -An -N16 -tx1 /dev/urandom | tr -d ' ' >"$tree/etc/machine-id"
    # An emulated guest on a busy host can be very slow.
    printf '%s\n' '[Manager]' Default{TimeoutStart,TimeoutStop,DeviceTimeout}Sec=10min >"$tree/etc/systemd/system.conf"
    # These would only slow the guest down, or take its serial ports.
    for file in /usr/lib/systemd/system-generators/*; do
        [[ $file == */systemd-fstab-generator ]] ||
            ln -s /dev/null "$tree/etc/systemd/system-generators/${file##*/}"
    done
    for file in {getty,timers}.target dbus.{socket,service} ldconfig.service \
        systemd-{logind,hwdb-update,journal-catalog-update}.service \
        systemd-{sysusers,update-done,binfmt,update-utmp,update-utmp-runlevel}.service; do
        ln -s /dev/null "$tree/etc/systemd/system/$file"
    done
    mv "$tree/test/guest-test.service" "$tree/etc/systemd/system"
    # Debian's systemd package enables remote-fs.target when it is installed.
    ln -s ../guest-test.service /lib/systemd/system/remote-fs.target "$tree/etc/systemd/system/multi-user.target.wants"
}

make_root() {
    with_tools mke2fs -q -t ext4 -E assume_storage_prezeroed=1 -d "$work/payload" "$work/$1.disk" 8G >/dev/null
}
