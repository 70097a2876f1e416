# shellcheck shell=bash
# Completion for thaw. Commands and options are read from its help, so they are always its own.

_thaw_words() {
	local program=$1 word=$2 before=$3 command=${COMP_WORDS[1]}

	if [[ $COMP_CWORD = 1 || ($COMP_CWORD = 2 && $command = help) ]]; then
		"$program" --help | sed -n '/^Example/q; s/^  \([a-z-]*\) .*/\1/p'
		return
	fi
	if [[ $COMP_CWORD = 2 && $word != -* &&
		$command =~ ^(balloon|cp|exec|fork|logs|migrate|pause|reload|resume|rewind|snapshot|status|stop)$ ]]; then
		"$program" ps 2>/dev/null | sed '1d; s/ .*//'
		return
	fi
	case $command$before in
	*--prefetch) echo hot all none ;;
	*--compress) echo auto none lz4 zstd ;;
	*--track-writes) echo uffd kvm off ;;
	*--log-format) echo text json ;;
	*--net) echo user none ;;
	*--without) echo balloon rng vsock vmgenid ;;
	bench--cache) echo warm cold ;;
	libvirtlibvirt) echo restore xml ;;
	*)
		# What follows -- is the guest's.
		[[ $word != -* || " ${COMP_WORDS[*]:0:COMP_CWORD} " = *" -- "* ]] ||
			"$program" "$command" --help 2>/dev/null |
			sed -n 's/^  \(-.*\)/\1/p' | sed 's/  .*//' | grep -o -e '--[a-z-]*'
		;;
	esac
}

_thaw() {
	mapfile -t COMPREPLY < <(compgen -W "$(_thaw_words "$@")" -- "$2")
}

complete -o default -F _thaw thaw
