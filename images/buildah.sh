# shellcheck shell=bash disable=SC2154 # common.sh sets $scratch
# Makes a container image with buildah, in a store of its own under $scratch.

buildah() {
	TMPDIR=$scratch command buildah --root "$scratch/store" --runroot "$scratch/run" --storage-driver vfs "$@"
}

# needed_by PACKAGE...: prints what it takes to run those, without what it takes to install them.
needed_by() {
	LC_ALL=C apt-get --simulate --no-install-recommends install "$@" | awk '$1 == "Inst" { print $2 }' |
		grep -E '^(lib|zlib|python3|node)' | grep -vE -- '-dev$|perl|^libpam' ||
		die "Debian has no packages for $*; check their names"
}

# Left to itself, buildah raises these limits, which root in a container may not.
new_container() {
	container=$(buildah from --quiet --ulimit nofile=1024 --ulimit nproc=1024 scratch) ||
		die "buildah cannot start; install it, netavark and uidmap"
}

# add_to_container FILE... FOLDER
add_to_container() {
	buildah copy --quiet "$container" "$@"
}

configure_container() {
	buildah config "$@" "$container"
}

run_in_container() {
	buildah run --isolation chroot "$container" -- "$@" </dev/null
}

# save_container OUT: as 'docker save' would.
save_container() {
	buildah commit --quiet --rm "$container" "docker-archive:$scratch/image.tar" >/dev/null
	mkdir -p -- "$(dirname -- "$1")"
	mv -- "$scratch/image.tar" "$1.$$.part"
	mv -- "$1.$$.part" "$1"
}
