# shellcheck shell=bash disable=SC2154 # make-guest sets $root and $scratch
# Turns a container image into files in $root. skopeo fetches it and checks its digests, and bsdtar
# unpacks each layer. What is left to do here is what a layer deletes.

# is_reference TEXT: whether it names an image as skopeo does.
is_reference() {
	[[ ${1,,} =~ ^(docker://|(docker-daemon|containers-storage|dir):) ]]
}

# Turns a $source such as oci:FOLDER:TAG into the plain path, which then gets all our checks.
split_reference() {
	local name=${source%%:*}
	transport='' selector=''
	[[ ! -e $source && ${name,,} =~ ^(docker-archive|oci|oci-archive)$ && $source =~ ^[^:]*:([^:]+)(.*)$ ]] || return 0
	transport=${name,,} source=${BASH_REMATCH[1]} selector=${BASH_REMATCH[2]}
}

# is_image FOLDER
is_image() {
	[ ! -e "$1/bin" ] && [ ! -L "$1/bin" ] && [ ! -d "$1/usr" ] &&
		{ [ -f "$1/oci-layout" ] || [[ -f $1/manifest.json && -n $(find "$1" -maxdepth 2 -name '*.tar*' -print -quit) ]]; }
}

# Like Docker, this takes a registry on the loopback with no TLS.
copy_image() {
	local options=(--dest-decompress --remove-signatures) data=$scratch/data
	# That is where skopeo keeps notes of its own, and where Podman keeps its images.
	[[ $1 != containers-storage:* ]] || data=${XDG_DATA_HOME-}
	[[ ! $1 =~ ^docker://(localhost|127\.[0-9]+\.[0-9]+\.[0-9]+|\[::1\])(:[0-9]+)?/ ]] || options+=(--src-tls-verify=false)
	[ -t 2 ] || options+=(--quiet)
	XDG_DATA_HOME=$data LD_PRELOAD='' \
		skopeo --tmpdir "$scratch" --override-os linux --override-arch amd64 \
		copy "${options[@]}" -- "$1" "dir:$scratch/image" >&2 ||
		die "cannot read the image $source, for the reason above. If it is damaged, save it again; if it holds several, name one, as in docker-archive:FILE:NAME or oci:FOLDER:TAG"
}

# check_named_files FOLDER INDEX FILTER: skopeo does not check the files that an index names.
check_named_files() {
	jq -r "$3"' | "\(capture("(?<sum>[0-9a-f]{64})").sum)  \(.)"' "$1/$2" >"$scratch/sums" 2>/dev/null ||
		die "$source has a $2 that is not an image's; save the image again"
	[ ! -s "$scratch/sums" ] || (cd "$1" && sha256sum --check --status) <"$scratch/sums" ||
		die "$source has a file that is missing, or does not match its digest; save the image again"
}

# Docker may write both kinds of index. Its own names one platform, and the other names them all.
has_docker_index() {
	[[ -f $1/manifest.json && $transport != oci* ]] || return 1
	[[ -f $1/oci-layout && -z $transport ]] || return 0
	[ "$(cd "$1" && jq -r .architecture -- "$(jq -r '.[0].Config' manifest.json)")" = amd64 ] 2>/dev/null
}

# A colon in a name would end it for skopeo, so the name is one of ours.
copy_saved_image() {
	if has_docker_index "$1"; then
		check_named_files "$1" manifest.json '.[].Config'
		LD_PRELOAD='' bsdtar --create --file "$scratch/saved" --directory "$1" .
		(cd "$scratch" && copy_image "docker-archive:saved$selector")
	else
		check_named_files "$1" index.json '.manifests[].digest | "blobs/" + sub(":"; "/")'
		ln -s "$(realpath -- "$1")" "$scratch/saved"
		(cd "$scratch" && copy_image "oci:saved$selector")
	fi
	rm "$scratch/saved"
}

# As overlayfs would, this lets a layer's folder take the place of a link or a file below it. So
# nothing that follows can be led out of the root.
clear_way_to() {
	local folder=$1
	[ -n "$folder" ] && [ -z "${cleared[$folder]-}" ] || return 0
	clear_way_to "${folder%/*}"
	[[ -d $root$folder && ! -L $root$folder ]] || rm -f -- "$root$folder"
	cleared[$folder]=1
}

# Takes lines of a kind and a name, as bsdtar lists them, and removes what they delete or replace.
remove_replaced() {
	local kind line path name
	local -A cleared=()
	while IFS= read -r line; do
		kind=${line:0:1} path=/${line:2}/
		# shellcheck disable=SC2059 # the name has escapes
		[[ $path != *\\* ]] || printf -v path -- "${path//%/%%}"
		while [[ $path = *//* || $path = */./* ]]; do
			path=${path//\/\//\/} path=${path//\/.\//\/}
		done
		[[ $path != */../* && $path != */.wh./ && $path != */.wh../ && $path != */.wh.../ ]] ||
			die "$source has a path that leaves its root, ${line:2}; do not trust that image"
		path=${path%/} name=${path##*/}
		clear_way_to "${path%/*}"
		if [ "$name" = .wh..wh..opq ]; then
			[ ! -d "$root${path%/*}" ] || find "$root${path%/*}" -mindepth 1 -delete
		elif [[ $name = .wh.* ]]; then
			rm -rf -- "${root:?}${path%/*}/${name#.wh.}"
		elif [ "$kind" = d ]; then
			clear_way_to "$path"
		elif [[ -n $path && (-d $root$path || $kind = [bcp]) ]]; then
			rm -rf -- "${root:?}$path"
		fi
	done
}

apply_layer() {
	local pattern
	check_archive "$1"
	LD_PRELOAD='' bsdtar_as_is --list --file "$1" >"$scratch/names"
	# The first layer has nothing to replace, and is the largest by far.
	[ -n "$(find "$root" -mindepth 1 -print -quit)" ] && pattern=. || pattern='\.\.'
	remove_replaced < <(cut -c 1 "$scratch/listing" | paste - "$scratch/names" | grep -a "$pattern")
	{ unarchive "$1" --exclude '.wh.*' && recover_plain_acls "$1"; } ||
		die "cannot unpack $source, for the reason above; make room in TMPDIR. If a layer writes through a link of its own, which could leave the root, do not trust that image"
	apply_acl_masks
}

# Leaves the image's configuration in $config.
apply_image() {
	local manifest=$scratch/image/manifest.json platform layers layer
	# They are about to be used as the names of files.
	jq -e '[.config.digest, .layers[]?.digest] | all(test("\\Asha256:[0-9a-f]{64}\\z"))' "$manifest" >/dev/null ||
		die "$source has a digest that is not one; do not trust that image"
	config=$scratch/image/$(jq -r '.config.digest | sub(".*:"; "")' "$manifest")
	platform=$(jq -r '"\(.os)/\(.architecture)" | gsub("[^[:graph:]]"; "?")' "$config" 2>/dev/null) ||
		die "$source has no configuration that can be read; save the image again"
	[ "$platform" = linux/amd64 ] ||
		die "$source is an image for $platform, and thaw runs linux/amd64; build or pull it with --platform linux/amd64"
	# Once they are uncompressed, these are the digests of the same bytes.
	layers=$(jq -r '.layers[]?.digest' "$manifest")
	[ "$layers" = "$(jq -r '.rootfs.diff_ids[]?' "$config")" ] ||
		die "the layers of $source do not match the digests in its configuration; save the image again"
	for layer in $layers; do
		apply_layer "$scratch/image/${layer#*:}"
	done
	for layer in $layers; do
		rm -f "$scratch/image/${layer#*:}"
	done
}

# unpack_image WHAT: a reference, or a folder that holds a saved image.
unpack_image() {
	local tool
	for tool in skopeo jq; do
		command -v $tool >/dev/null || die "$tool is missing; an image needs skopeo and jq, so install those"
	done
	if [ -d "$1" ]; then
		copy_saved_image "$1"
	else
		copy_image "$(tr '[:upper:]' '[:lower:]' <<<"${1%%:*}"):${1#*:}"
	fi
	rm -rf "$root"
	mkdir "$root"
	apply_image
}

# from_config FILTER: prints the texts that it selects, each with a NUL after it.
from_config() {
	[ -z "$config" ] || jq -j ".config // {} | $1"' | strings | (explode - [0] | implode), "\u0000"' "$config" ||
		die "$source has a configuration that is not an image's; save the image again"
}

# An ENTRYPOINT of one empty word is how an image drops that of its base.
image_command() {
	from_config '((.Entrypoint | select(. != [""]) | .[]?), .Cmd[]?)'
}

# In the agent's form. Of two values for a variable it takes the first, and Docker the last.
image_options() {
	from_config '((.Env // [] | reverse[] | "e" + .), (.WorkingDir | select(length > 0) | "w" + .),
		(.User | select(length > 0) | "u" + .), (.StopTimeout | numbers | select(. >= 0) | "t\(.)"))'
}

# Likewise, as a number. An image may write it as SIGQUIT, quit, 3 or SIGRTMIN+3.
image_stop_signal() {
	local given number
	given=$(from_config '.StopSignal | select(length > 0) | tostring' | tr -d '\0[:space:]')
	[ -n "$given" ] || return 0
	[[ $given =~ ^[0-9]{1,2}$ ]] && number=$((10#$given)) || number=$(kill -l -- "${given^^}" 2>/dev/null) || true
	[[ ${number-} =~ ^[0-9]+$ && $number -ge 1 && $number -le 64 ]] ||
		die "$source has the STOPSIGNAL '$given', which is no signal; build it with one such as SIGTERM"
	printf 's%s\0' "$number"
}

image_ports() {
	from_config '.ExposedPorts // {} | [keys[] | ascii_downcase | capture("^(?<port>[0-9]+)(-[0-9]+)?(/tcp)?$").port | tonumber] |
		unique | map(tostring) | join(" ")'
}
