# shellcheck shell=dash
# Stands in for OpenWrt's helpers, and for UCI.
N='
'

config() {
	uci_section=${2:-cfg$((uci_count += 1))}
	uci_sections="$uci_sections $1:$uci_section"
	eval "uci_${uci_section}_=\$1"
}
option() { eval "uci_${uci_section}_$1=\$2"; }
list() { append "uci_${uci_section}_$1" "$2"; }

# A file with a mistake in its syntax loads nothing.
config_load() { uci export "$1" >/dev/null 2>&1 && eval "$(cat "/etc/config/$1")"; }

config_get() { eval "$1=\${uci_$2_$3:-\$4}"; }
config_get_bool() { config_get "$@"; }

config_foreach() {
	local each function="$1" type="$2"
	shift 2
	for each in $uci_sections; do
		[ "${each%:*}" != "$type" ] || "$function" "${each#*:}" "$@"
	done
}

append() { [ -z "$2" ] || eval "$1=\${$1:+\$$1\${3:- }}\$2"; }
list_contains() { eval "echo \" \$$1 \"" | grep -qF " $2 "; }
user_exists() { grep -q "^$1:" /etc/passwd; }
: "$N"
