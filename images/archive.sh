# shellcheck shell=bash disable=SC2154 # make-guest sets $source, $root and $scratch
# Unpacks a folder or a tar file into $root, under fakeroot, with all that its files carry.

# Outside fakeroot, which would hide the files' attributes. The user's own files become root's.
archive_folder() {
	LD_PRELOAD='' bash -c 'exec tar --owner-map <(echo "+$(id -u) +0") --group-map <(echo "+$(id -g) +0") "$@"' - \
		--create --sparse --one-file-system --numeric-owner --acls --xattrs --xattrs-include='*' \
		--directory "$source" .
}

# dump_attributes PATTERN FOLDER
dump_attributes() {
	getfattr --recursive --physical --no-dereference --dump --encoding hex --match "$@"
}

# In a UTF-8 locale libarchive changes how accents are encoded in names. In this one it leaves each
# name as it is, and calls that a failure.
bsdtar_as_is() {
	local status=0 harmless="^bsdtar: ([A-Za-z]+ can't be converted|Error exit delayed|Removing leading)"
	LC_ALL=C bsdtar "$@" 2>"$scratch/complaints" || status=$?
	[ $status != 0 ] || return 0
	! grep -aEv "$harmless" "$scratch/complaints" >&2 && [ $status = 1 ]
}

# check_archive FILE: lists it in $scratch/listing. libarchive would give the
# mode of a hard link that has data to whatever a symbolic link of that name points to.
# The listing shows such a link by its size and the words "link to", which a name may hold too.
check_archive() {
	LD_PRELOAD='' bsdtar_as_is --list --verbose --numeric-owner --file "$1" >"$scratch/listing" ||
		die "cannot read all of $source, for the reason above; it must be a whole tar file, or an image made of those"
	LC_ALL=C awk '$5 != "0" && / link to / { exit 1 }' "$scratch/listing" && return
	LD_PRELOAD='' bsdtar_as_is --list --file "$1" | LC_ALL=C awk -v listing="$scratch/listing" '
		{ name = " " $0; getline <listing }
		$5 != "0" && gsub(/ link to /, "") > gsub(/ link to /, "", name) { found = 1 }
		END { exit found }' || die "$source has a hard link with data of its own, which could reach outside its root; do not trust that image"
}

# Not GNU tar, which makes files with attributes in a way that costs them their type under fakeroot.
# The ACL library goes first, since fakeroot has none of its own, and keeps what that one sets.
# A name such as a:b is kept from being taken for one with a drive letter.
unarchive() {
	LD_PRELOAD="libacl.so.1 $LD_PRELOAD" bsdtar_as_is --extract --preserve-permissions \
		--no-fflags --numeric-owner -s ',^.:,./~,S' --directory "$root" --file "$@"
}

# A file that was created with no permissions really has none, until fakeroot has seen a chmod.
make_readable() {
	find "$root" -type f ! -perm -400 -exec chmod u+ -- {} +
}

# 'tar --xattrs' without --acls stores ACLs as plain attributes, which only GNU tar reads back.
recover_plain_acls() {
	local tar=(tar --xattrs --xattrs-include='system.posix_acl_*' --force-local --file "$1")
	"${tar[@]}" --list --verbose --verbose 2>/dev/null | grep '^  x: ' >/dev/null || return 0
	rm -rf "$scratch/acls"
	mkdir "$scratch/acls"
	"${tar[@]}" --extract --directory "$scratch/acls" &&
		(cd "$scratch/acls" && dump_attributes '^system\.posix_acl_' .) |
		(cd "$root" && setfattr --no-dereference --restore -)
}

# The kernel keeps the mask of a file's ACL in the group's bits of its mode. fakeroot does not.
apply_acl_masks() {
	local line file rights=('' x w wx r rx rw rwx)
	dump_attributes '^system\.posix_acl_access$' --absolute-names "$root" | while IFS= read -r line; do
		if [[ $line = '# file: '* ]]; then
			line=${line#'# file: '}
			# shellcheck disable=SC2059 # the name has octal escapes
			printf -v file -- "${line//%/%%}"
		elif [[ $line =~ 10000([0-7])00ffffffff20000.00ffffffff$ && ! -L $file ]]; then
			chmod "g=${rights[BASH_REMATCH[1]]}$([ ! -g "$file" ] || echo s)" -- "$file"
		fi
	done
}
