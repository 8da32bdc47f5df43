# QEMU, a Debian kernel, and whatever else the guest needs and this host lacks.
#
# They are unpacked and not installed: qemu-system-x86 can conflict with the host's qemu-utils, and
# a kernel package would change how the host boots.

kernel_package=${VDM_GUEST_KERNEL:-linux-image-amd64}
# Debian 12's usual kernel has no ublk driver.
ublk_kernel_package=linux-image-6.12-amd64
packages=(busybox-static dbus dmsetup e2fsprogs fdisk hercules init-system-helpers kmod libnbd-bin
    man-db nbd-client ndctl qemu-system-x86 sqlite3 systemd udev xfsprogs)

# Prints the version of the kernel that a metapackage stands for, if apt knows it.
version_of() {
    apt-cache show --no-all-versions "$1" 2>/dev/null | sed -n 's/^Depends: linux-image-\([^ ,]*\).*/\1/p' || true
}

# Sets $tools, which is laid out like /, $kernel_version and $ublk_kernel_version.
unpack_tools() {
    local cache=${XDG_CACHE_HOME:-$HOME/.cache}/vdmcache-guest versions version missing deb lock
    [[ $(dpkg --print-architecture 2>/dev/null) == amd64 ]] || die "this needs Debian on x86-64"
    tools=$cache/$(echo "$kernel_package $ublk_kernel_package ${packages[*]}" | md5sum | head -c 12)
    mkdir -p "$cache"
    exec {lock}>"$cache/lock"
    flock "$lock"
    if [[ ! -e $tools/kernel-version ]]; then
        echo "unpacking QEMU and $kernel_package into $tools"
        kernel_version=$(version_of "$kernel_package")
        [[ -n $kernel_version ]] || die "apt knows no kernel metapackage $kernel_package; run apt-get update"
        ublk_kernel_version=$(version_of "$ublk_kernel_package")
        : "${ublk_kernel_version:=$kernel_version}"
        mapfile -t versions < <(printf '%s\n' "$kernel_version" "$ublk_kernel_version" | uniq)
        # A line such as "Inst name [old version]" is an upgrade, and the host's own will do.
        missing=$(apt-get install --simulate --no-install-recommends --no-upgrade "${packages[@]}" |
            sed -n 's/^Inst \([^ ]*\) (.*/\1/p')
        rm -rf "$tools"
        mkdir -p "$work/debs" "$tools"/usr/{bin,sbin,lib}
        # shellcheck disable=SC2086
        (cd "$work/debs" && apt-get download -qq -o APT::Sandbox::User="$(id -un)" "${versions[@]/#/linux-image-}" $missing)
        ln -s usr/{bin,sbin,lib} "$tools"
        for deb in "$work"/debs/*.deb; do
            dpkg-deb --fsys-tarfile "$deb" | tar --extract --keep-directory-symlink -C "$tools"
        done
        for version in "${versions[@]}"; do with_tools depmod --basedir "$tools" "$version"; done
        echo "$kernel_version $ublk_kernel_version" >"$tools/kernel-version"
    fi
    exec {lock}>&-
    read -r kernel_version ublk_kernel_version <"$tools/kernel-version"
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
