# QEMU, a Debian kernel, and whatever else the guest needs and this host lacks.
#
# They are unpacked and not installed: qemu-system-x86 can conflict with the host's qemu-utils, and
# a kernel package would change how the host boots.

kernel_package=${VDM_GUEST_KERNEL:-linux-image-amd64}
packages=(busybox-static dbus dmsetup e2fsprogs fdisk hercules init-system-helpers kmod libnbd-bin
    man-db nbd-client ndctl qemu-system-x86 sqlite3 systemd udev xfsprogs)

# Sets $tools, which is laid out like /, and $kernel_version.
unpack_tools() {
    local cache=${XDG_CACHE_HOME:-$HOME/.cache}/vdmcache-guest image missing deb lock
    [[ $(dpkg --print-architecture 2>/dev/null) == amd64 ]] || die "this needs Debian on x86-64"
    tools=$cache/$(echo "$kernel_package ${packages[*]}" | md5sum | head -c 12)
    mkdir -p "$cache"
    exec {lock}>"$cache/lock"
    flock "$lock"
    if [[ ! -e $tools/kernel-version ]]; then
        echo "unpacking QEMU and $kernel_package into $tools"
        image=$(apt-cache show --no-all-versions "$kernel_package" |
            sed -n 's/^Depends: \(linux-image-[^ ,]*\).*/\1/p') || true
        [[ -n $image ]] || die "apt knows no kernel metapackage $kernel_package; run apt-get update"
        # A line such as "Inst name [old version]" is an upgrade, and the host's own will do.
        missing=$(apt-get install --simulate --no-install-recommends --no-upgrade "${packages[@]}" |
            sed -n 's/^Inst \([^ ]*\) (.*/\1/p')
        rm -rf "$tools"
        mkdir -p "$work/debs" "$tools"/usr/{bin,sbin,lib}
        # shellcheck disable=SC2086
        (cd "$work/debs" && apt-get download -qq -o APT::Sandbox::User="$(id -un)" "$image" $missing)
        ln -s usr/{bin,sbin,lib} "$tools"
        for deb in "$work"/debs/*.deb; do
            dpkg-deb --fsys-tarfile "$deb" | tar --extract --keep-directory-symlink -C "$tools"
        done
        with_tools depmod --basedir "$tools" "${image#linux-image-}"
        echo "${image#linux-image-}" >"$tools/kernel-version"
    fi
    exec {lock}>&-
    kernel_version=$(<"$tools/kernel-version")
}

tools_environment() {
    environment=("PATH=$tools/usr/bin:$tools/usr/sbin:$PATH:/usr/sbin"
        "LD_LIBRARY_PATH=$tools/usr/lib/x86_64-linux-gnu")
}

with_tools() {
    local environment
    tools_environment
    case $1 in
    # Their packaged links point at the host's /bin/kmod, which may not be there.
    depmod | modprobe) env "${environment[@]}" bash -c 'exec -a "$0" kmod "$@"' "$@" ;;
    *) env "${environment[@]}" "$@" ;;
    esac
}
