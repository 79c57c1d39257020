# shellcheck shell=dash
# Stands in for procd and ujail. An instance is a folder with a file for each parameter. It is started
# anew only if a parameter or a watched file has changed, and is stopped once it is no longer asked for.

procd_open_service() {
	procd_old=/tmp/procd/$1 procd_new=/tmp/procd/$1.new
	rm -f "/tmp/triggers.$1"
	mkdir -p "$procd_old" "$procd_new"
}

procd_open_instance() {
	procd_instance=$procd_new/${1:-instance1}
	mkdir "$procd_instance"
}

procd_set_param() {
	local name="$1"
	shift
	if [ "$name" = file ]; then md5sum "$@"; else printf '%s\n' "$@"; fi >"$procd_instance/$name"
}

procd_append_param() {
	local name="$1"
	shift
	printf '%s\n' "$@" >>"$procd_instance/$name"
}

procd_add_jail() { [ -x /sbin/ujail ] && procd_set_param jail "$1"; }

procd_is_alive() { [ -f "$1.pid" ] && kill -0 "$(cat "$1.pid")" 2>/dev/null; }

# Without a jail, a change of user takes every capability away.
procd_start() {
	local as='' capabilities=-all
	if [ -f "$1/jail" ]; then
		capabilities=$(/host/usr/bin/jq -r '[.ambient[] | "+" + .[4:] | ascii_downcase] | join(",")' \
			<"$(cat "$1/capabilities")")
	fi
	[ ! -f "$1/user" ] || as="/host/usr/bin/setpriv --reuid $(cat "$1/user") --regid $(cat "$1/group")
		--init-groups --no-new-privs --inh-caps $capabilities --ambient-caps $capabilities
		--bounding-set -all,$capabilities"
	# shellcheck disable=SC2046,SC2086 # They are words.
	env $(cat "$1/env") $as $(cat "$1/command") </dev/null >/dev/null 2>>/tmp/stderr &
	echo $! >"$1.pid"
}

procd_close_service() {
	local old new
	for old in "$procd_old"/*/; do
		old=${old%/} new=$procd_new/$(basename "$old")
		if [ -d "$old" ] && [ "$(cat "$old"/*)" != "$(cat "$new"/* 2>&1)" ]; then
			! procd_is_alive "$old" || kill "$(cat "$old.pid")"
			while procd_is_alive "$old"; do sleep 0.05; done
		fi
		rm -rf "$old"
	done
	for new in "$procd_new"/*; do
		[ -d "$new" ] || continue
		mv "$new" "$procd_old"
		procd_is_alive "$procd_old/${new##*/}" || procd_start "$procd_old/${new##*/}"
	done
}

procd_running() { procd_is_alive "/tmp/procd/$1/instance1"; }
procd_send_signal() { kill -s "$3" "$(cat "/tmp/procd/$1/instance1.pid")"; }
procd_set_config_changed() { echo "$1" >>/tmp/changed; }
procd_add_reload_trigger() { echo "config $1" >>"/tmp/triggers.${procd_old##*/}"; }
procd_add_reload_interface_trigger() { echo "interface $1" >>"/tmp/triggers.${procd_old##*/}"; }
json_add_string() { echo "$*" >>"$procd_instance/data"; }

for function in procd_close_instance procd_open_data procd_close_data json_add_array \
	json_close_array json_add_object json_close_object; do
	eval "$function() { :; }"
done
