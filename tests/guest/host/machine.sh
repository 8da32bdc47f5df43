# Running a guest. It has no network. Its first serial port is its console, and its second its report.

boot_seconds_max=3600

# Usage: start_qemu ACCELERATOR MEBIBYTES LOG-PREFIX KERNEL-ARGUMENTS [QEMU-OPTION...]. Sets $qemu.
start_qemu() {
    # With erms or fsrm, memcpy is `rep movsb`, which is emulated a byte at a time.
    local environment clock='' cpu=max,-erms,-fsrm,-la57
    tools_environment
    : >"$3.report"
    # On a busy host an emulated kernel mismeasures its clock severalfold, and every timeout with
    # it. It counts the host's cycles, so it is told their rate.
    [[ $1 != tcg ]] || clock=$(sed -n '/^cpu MHz/{s/.*: \([0-9]*\).*/tsc_early_khz=\1000/p;q}' /proc/cpuinfo)
    # An emulated kernel can take minutes to clear one huge page. Unless it can be preempted there,
    # the daemon does not run meanwhile, and its watchdog ends it.
    env "${environment[@]}" qemu-system-x86_64 -L "$tools/usr/share/qemu" -L "$tools/usr/share/seabios" \
        -accel "$1" -cpu "$cpu" -machine q35,nvdimm=on -m "$2M,slots=1,maxmem=16G" \
        -nodefaults -display none -no-reboot -serial "file:$3.console" -serial "file:$3.report" \
        -kernel "$tools/boot/vmlinuz-$kernel_version" -initrd "$work/initrd-$kernel_version" \
        -append "console=ttyS0 quiet panic=-1 no_timer_check tsc=reliable $clock maxcpus=1 preempt=full mitigations=off cryptomgr.notests $4" "${@:5}" </dev/null &
    qemu=$!
}

stop_qemu() {
    kill -KILL "$qemu" 2>/dev/null || true
    wait "$qemu" 2>/dev/null || true
}

qemu_runs() {
    kill -0 "$qemu" 2>/dev/null
}

# Inside another virtual machine, /dev/kvm can exist and yet run nothing. So boot with it to see.
choose_accelerator() {
    accelerator=tcg
    [[ -w /dev/kvm ]] || return 0
    local deadline=$((SECONDS + 10))
    start_qemu kvm 256 "$work/probe" vdm_script=probe 2>/dev/null
    while qemu_runs && ((SECONDS < deadline)); do sleep 0.2; done
    stop_qemu
    ! grep -q booted "$work/probe.report" || accelerator=kvm
}

# Called again and again while a guest runs, with the path of its report.
attend_guest() { :; }

# Usage: boot DISK MEBIBYTES SCRIPT [QEMU-OPTION...]
# Fails unless the guest reaches the end of boots/SCRIPT.sh and then stops as that asks.
# Sets $last_commit, the last one that the guest reported, which its next boot is told.
boot() {
    local script=$3 report=$work/$3.report began=$SECONDS shown=0 lines
    local share=security_model=none,readonly=on,multidevs=remap
    start_qemu "$accelerator" "$2" "$work/$script" "vdm_script=$script vdm_last_commit=${last_commit:-}" \
        -drive "file=$work/$1.disk,format=raw,if=virtio,cache=unsafe,discard=unmap" \
        -virtfs "local,path=/usr,mount_tag=host,$share" \
        -virtfs "local,path=$tools/usr,mount_tag=tools,$share" "${@:4}"
    trap 'stop_qemu; exit 1' TERM
    show_news() {
        lines=$(wc -l <"$report")
        ((lines == shown)) || sed -n "$((shown + 1)),$lines{/^committed \|^host: /!p}" "$report"
        shown=$lines
    }
    while qemu_runs && ((SECONDS < began + boot_seconds_max)); do
        # The guest is still writing when its power goes.
        ! grep -qx 'cut the power' "$report" || stop_qemu
        attend_guest "$report"
        show_news
        sleep 0.5
    done
    local hung=''
    ! qemu_runs || hung=1
    stop_qemu
    show_news
    if [[ -n $hung ]] || ! grep -qx 'cut the power\|power off' "$report"; then
        echo "FAILED $script.boot; its console ends with:"
        tail -n 40 "$work/$script.console"
        return 1
    fi
    echo "ok $script.boot ($((SECONDS - began)) s)" | tee -a "$report"
    last_commit=$(sed -n 's/^committed \([0-9]*\)\.$/\1/p' "$report" | tail -n 1)
}
