# shellcheck shell=bash
# Helpers for the scripts that build images from Debian's packages.

set -euo pipefail

here=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
top=${here%/*}

# Once installed, these scripts have the agent beside them. A kernel that they fetch goes in the user's cache.
if [ -e "$here/thaw-agent" ]; then
	thaw=$here/../../bin/thaw images=${THAW_IMAGES:-${XDG_CACHE_HOME:-$HOME/.cache}/thaw/images}
else
	thaw=$top/${THAW_BUILD:-build}/thaw images=$top/build/images
fi

die() {
	echo "${0##*/}: $*" >&2
	exit 1
}

# as_called: passes a help text through, with the names that it has once it is installed.
as_called() {
	if [ -e "$here/thaw-agent" ] || [ -n "${THAW_AS_INSTALLED-}" ]; then
		sed 's|build/images|~/.cache/thaw/images|g; s|images/make-|thaw-make-|g'
	else
		cat
	fi
}

# parse_size TEXT: prints the bytes of a size in any spelling that thaw takes, or fails.
parse_size() {
	[[ ${1,,} =~ ^([0-9]+\.?[0-9]*|\.[0-9]+)\ *([kmgt]?)(i?b)?[[:space:]]*$ ]] || return 1
	LC_ALL=C awk -v value="${BASH_REMATCH[1]}" -v unit="${BASH_REMATCH[2]}" \
		'BEGIN { printf "%.0f\n", value * 1024 ^ (unit == "" ? 0 : index("kmgt", unit)) }'
}

# Makes $scratch, a folder that goes away with the script.
make_scratch() {
	scratch=$(mktemp -d)
	trap 'rm -rf "$scratch"' EXIT
}

as_root() {
	if [ "$(id -u)" = 0 ]; then
		"$@"
	elif command -v sudo >/dev/null; then
		sudo "$@"
	else
		die "sudo is missing; run this as root, then try again: $*"
	fi
}

# dependencies [--recurse] PACKAGE...: prints the packages that these depend on.
dependencies() {
	{ LC_ALL=C apt-cache depends --important "$@" 2>/dev/null || true; } |
		sed -n 's/^ *\(Pre\)\?Depends: \([^<]*\)$/\2/p' | sort -u
}

# kernel_package SERIES FLAVOUR: prints the current package of, say, "6.12 cloud-amd64".
# A release's own series has no number in the name of its meta-package.
kernel_package() {
	dependencies "linux-image-$1-$2" "linux-image-$2" | grep -F "linux-image-$1." | tail -n 1 ||
		die "apt offers no Linux $1 ($2); on Debian 12, add the suite bookworm-security to apt's sources, and run apt-get update"
}

is_debian() {
	grep -qsx ID=debian /etc/os-release
}

# Prints the address of the Debian archive that apt uses, or on another distribution, a usual one.
debian_mirror() {
	is_debian || { echo "${THAW_DEBIAN_MIRROR:-http://deb.debian.org/debian}" && return; }
	# shellcheck disable=SC2016 # apt's own notation
	apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sed -n 1p | grep . ||
		die "apt knows no mirror of Debian; run apt-get update"
}

debian_keys=/usr/share/keyrings/debian-archive-keyring.gpg

# use_release CODENAME: has apt offer another release of Debian, for the rest of this script.
use_release() {
	local folder=$scratch/apt
	mkdir -p "$folder"/{lists,parts}
	echo "deb [signed-by=$debian_keys] $(debian_mirror) $1 main" >"$folder/sources.list"
	printf '%s "%s";\n' Dir::Etc::SourceList "$folder/sources.list" Dir::Etc::SourceParts "$folder/parts" \
		Dir::State::Lists "$folder/lists" Dir::State::Status /dev/null Dir::Cache "$folder" >"$folder/apt.conf"
	export APT_CONFIG=$folder/apt.conf
	apt-get -qq -o APT::Sandbox::User="$(id -un)" update --error-on=any || die "cannot list the packages of $1; check the network, and that $debian_keys has its keys"
}

# On another distribution: has apt offer Debian's packages, and check their signatures. It needs no root.
use_debian() {
	! is_debian || return 0
	[[ $(command -v apt-get) && $(command -v dpkg-deb) && -r $debian_keys ]] ||
		die "guests are made from Debian's packages, which takes apt, dpkg and $debian_keys. On Ubuntu: sudo apt-get install debian-archive-keyring. On Fedora: sudo dnf install apt dpkg debian-keyring. Or use thaw's tarball, which has a kernel"
	use_release trixie
}

# download PACKAGE...: fetches packages into $scratch/debs, and installs nothing.
download() {
	mkdir -p "$scratch/debs"
	(cd "$scratch/debs" && apt-get -qq -o APT::Sandbox::User="$(id -un)" download "$@") ||
		die "cannot download $*; check the network, and run apt-get update"
}

# unpack ROOT PACKAGE...: puts the files of packages under ROOT.
unpack() {
	local root=$1 deb
	shift
	download "$@"
	for deb in "$scratch"/debs/*.deb; do
		dpkg-deb --fsys-tarfile "$deb" | tar -x --keep-directory-symlink -C "$root"
		rm "$deb"
	done
	rm -rf "$root"/usr/share/{man,lintian,locale}
	[ "$root" = "$scratch" ] || rm -rf "$root/usr/share/doc"
}

# header_word BZIMAGE OFFSET SIZE: a field of the x86 boot protocol's setup header.
header_word() {
	od -An -tu"$3" -j"$(($2))" -N"$3" "$1" | tr -d ' '
}

# extract_vmlinux BZIMAGE: prints the kernel that is compressed in it.
extract_vmlinux() {
	local start=$((($(header_word "$1" 0x1f1 1) + 1) * 512 + $(header_word "$1" 0x248 4))) decompress
	# The last four bytes of the payload give its size, and are not part of the compressed stream.
	dd if="$1" of="$scratch/payload" iflag=skip_bytes,count_bytes bs=1M status=none \
		skip="$start" count=$(($(header_word "$1" 0x24c 4) - 4))
	case $(od -An -tx1 -N2 "$scratch/payload" | tr -d ' ') in
	0221) decompress=lz4 ;;
	28b5) decompress=zstd ;;
	fd37) decompress=xz ;;
	*) die "${1##*/} is compressed with none of lz4, zstd and xz" ;;
	esac
	"$decompress" -dc <"$scratch/payload"
}

# copy_modules FROM TO NAME...: unpacks kernel modules and those that they need, and prints their
# files in the order of loading. One that is not under FROM is built in, or not needed.
copy_modules() {
	local from=$1 to=$2 name file needed
	shift 2
	for name in "$@"; do
		file=$(find "$from" -name "${name//[-_]/[-_]}.ko*")
		[ -n "$file" ] || continue
		xz -dcf "$file" >"$to/$name.ko"
		IFS=, read -ra needed < <(tr '\0' '\n' <"$to/$name.ko" | sed -n 's/^depends=//p')
		copy_modules "$from" "$to" "${needed[@]}"
		echo "$name.ko"
	done | awk '!seen[$0]++'
}

# Builds what `thaw make-guest` takes. Once installed, it makes the kernel's usual path lead to ours.
make_agent() {
	if [ ! -e "$here/thaw-agent" ]; then
		local goals=(build/thaw-agent build/images/modules)
		[ -x "$thaw" ] || goals+=("${thaw#"$top"/}")
		MAKEFLAGS='' flock "$here" make -s -C "$top" "${goals[@]}" </dev/null >&2
	elif [ ! -e "$images" ]; then
		{ mkdir -p "${images%/*}" && ln -sfT "${here%/*/*}/share/thaw" "$images"; } 2>/dev/null || true
	fi
}

# busybox_root ROOT: starts a root file system that has a shell and the usual commands.
busybox_root() {
	local root=$1 name
	mkdir -p "$root"/{dev,proc,sys,tmp,usr/{bin,sbin,lib,lib64}}
	for name in bin sbin lib lib64; do
		ln -s "usr/$name" "$root/$name"
	done
	unpack "$root" busybox-static
	for name in $("$root/bin/busybox" --list); do
		[ -e "$root/bin/$name" ] || ln -s busybox "$root/bin/$name"
	done
}

# pack_initramfs ROOT OUT [OPTION...]: the options are for cpio.
pack_initramfs() {
	mkdir -p "$(dirname "$2")"
	(cd "$1" && find . -print0 | LC_ALL=C sort -z |
		cpio --quiet --null --create --format=newc "${@:3}") >"$2.$$.part" || {
		rm -f -- "$2.$$.part"
		die "cannot write $2; check its folder, and that there is room"
	}
	sync -- "$2.$$.part"
	mv -- "$2.$$.part" "$2"
}

# Kernel options for every lab. To prepare for tracing is half of the work of a boot.
# shellcheck disable=SC2034 # for the scripts that include this
lab_options="quiet mitigations=off init_on_alloc=0 panic=-1 cryptomgr.notests \
initcall_blacklist=trace_eval_init,tracer_init_tracefs,ftrace_check_for_weak_functions"
