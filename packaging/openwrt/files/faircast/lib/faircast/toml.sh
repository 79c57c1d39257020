# shellcheck shell=dash disable=SC2154
# Writes faircastd's config from the UCI config that is loaded.

# Each of these prints one UCI value as TOML. What is not of its kind stays text, for
# `faircastctl check` to refuse.
text() { printf '"%s"' "$(printf %s "$1" | sed 's/[\\"]/\\&/g')"; }

number() {
	case $1 in
	*[!0-9.]*) text "$1" ;;
	*) printf %s "$1" ;;
	esac
}

switch() {
	case $1 in
	1 | on | true | yes | enabled) printf true ;;
	0 | off | false | no | disabled) printf false ;;
	*) text "$1" ;;
	esac
}

texts() {
	local - item comma=
	set -f
	printf '['
	for item in $1; do
		printf %s "$comma"
		text "$item"
		comma=', '
	done
	printf ']'
}

# Those of the keys that are set in the section $1, as the kind $2.
put() {
	local section="$1" kind="$2" key value
	shift 2
	for key; do
		config_get value "$section" "$key"
		[ -z "$value" ] || printf '%s = %s\n' "$key" "$("$kind" "$value")"
	done
}

class() {
	local name
	config_get name "$1" name "$1"
	printf '\n[[class]]\nname = %s\n' "$(text "$name")"
	put "$1" text source destination protocol payload priority max_delay
	put "$1" texts port dscp
	put "$1" number tolerance weight
	put "$1" switch exempt
}

# $1 is the main section, and $2 and $3 are the devices of the mesh and of the LANs.
to_toml() {
	local include multicast header='^[[:blank:]]*\[[[:blank:]]*multicast[[:blank:]]*\]'
	printf 'interfaces = %s\nwait = true\n' "$(texts "$2")"
	put "$1" text mode law metrics history
	put "$1" number tolerance max_flows
	put "$1" texts key_file
	put "$1" switch accept_unsigned allow_trials fast_path
	multicast=$(
		[ -z "$3" ] || printf 'lan = %s\n' "$(texts "$3")"
		put "$1" texts relay any_ttl
		put "$1" switch on_demand
		put "$1" number mcast_rate
	)
	config_get include "$1" include /dev/null
	# TOML lets a table be opened only once, so these keys join the included one.
	if grep -qs "$header" "$include"; then
		printf '%s\n' "$multicast" | sed "/$header/r /proc/self/fd/0" "$include"
	else
		[ -z "$multicast" ] || printf '%s\n' "$multicast" | sed 's/^/multicast./'
		cat "$include"
	fi || return
	config_foreach class class
}
