#!/bin/bash
# What cross-vm and radio-vm share: Debian's kernel, an initramfs and the verdict.
set -euo pipefail
PATH=$PATH:/usr/sbin:/sbin
need=$(dirname "${BASH_SOURCE[0]}")/../need

# prepare ARCH IMAGE
# Sets $system to a folder with Debian's kernel IMAGE and busybox for ARCH,
# $release to the kernel's, and $work to a folder that goes when the script ends.
prepare() {
	"$need" kmod cpio
	local cache=${XDG_CACHE_HOME:-$HOME/.cache}/meshcluster/vm
	mkdir -p "$cache"
	system=$cache/$1
	(
		flock 9
		[ -d "$system" ] || download "$@"
	) 9>"$system.lock"
	release=$(ls "$system/lib/modules")

	work=$(mktemp -d)
	trap 'rm -rf "$work"' EXIT
	mkdir -p "$work"/ram/{bin,modules}
	cp "$system/bin/busybox" "$work/ram/bin/"
}

# Package lists of its own spare the host a foreign architecture, and need no root.
download() {
	local dir=$system.partial image
	rm -rf "$dir"
	mkdir -p "$dir/lists/partial"
	cd "$dir"
	touch status
	local apt=(-o APT::Architecture="$1" -o APT::Architectures::="$1" -o APT::Sandbox::User="$(id -un)"
		-o Acquire::Retries=3 -o Dir::State::Lists="$dir/lists" -o Dir::State::status="$dir/status" -o Dir::Cache="$dir")
	echo "Downloading Debian's $2" >&2
	apt-get -qq "${apt[@]}" update 2>errors || true # another source may lack this CPU
	if ! image=$(apt-cache "${apt[@]}" depends "$2" | grep -o 'Depends: linux-image.*'); then
		cat errors >&2
		echo "apt finds no $2 for $1. Debian 12 has it." >&2
		exit 1
	fi
	apt-get -qq "${apt[@]}" download busybox-static "${image#Depends: }"
	for deb in *.deb; do
		dpkg -x "$deb" root
	done
	depmod -b root "$(ls root/lib/modules)"
	mv root "$system"
	rm -rf "$dir"
}

# add_modules MODULE...
# Puts them, and those that they need, in /modules, named in the order to load them.
add_modules() {
	local n=100 module
	modprobe -C /dev/null -d "$system" -S "$release" --show-depends -a "$@" | awk '/^insmod/ && !seen[$2]++ {print $2}' |
		while read -r module; do
			cp "$module" "$work/ram/modules/$((n++)).ko"
		done
}

# boot CONSOLE QEMU [OPTION...]
# Runs $work/ram/init, shows what it prints between the lines "guest begins" and
# "guest exit N", and returns N.
boot() {
	local console=$1 status
	shift
	chmod +x "$work/ram/init"
	(cd "$work/ram" && find . | cpio --quiet -o -H newc -R 0:0) >"$work/initrd"
	timeout --foreground "${LIMIT:-600}" "$@" -display none -vga none -monitor none -serial stdio -no-reboot -nic none \
		-kernel "$system/boot/vmlinuz-$release" -initrd "$work/initrd" \
		-append "console=$console loglevel=4 panic=-1 mitigations=off cryptomgr.notests" </dev/null |
		sed -u 's/\r//g' | tee "$work/console" | sed -u '1,/^guest begins/d; /^guest exit/,$d' || true
	status=$(sed -n 's/.*guest exit \([0-9]*\)$/\1/p' "$work/console")
	if [ -z "$status" ]; then
		grep -q '^guest begins' "$work/console" || tail -n 30 "$work/console" >&2
		echo "The guest crashed, or took more than ${LIMIT:-600} s." >&2
	fi
	return "${status:-124}"
}
