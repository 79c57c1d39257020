# shellcheck shell=dash
# Stands in for what OpenWrt gives an init script. UCI is read from etc/config in the current
# directory, and what is asked of procd is printed.

config() {
    uci_section=${2:-cfg$((uci_count += 1))}
    uci_sections="$uci_sections $1:$uci_section"
}
option() { eval "uci_${uci_section}_$1=\$2"; }
list() { eval "uci_${uci_section}_$1=\"\${uci_${uci_section}_$1:+\$uci_${uci_section}_$1 }\$2\""; }

config_load() {
    # shellcheck disable=SC2046
    unset $(set | sed -n 's/^\(uci_[a-zA-Z0-9_]*\)=.*/\1/p') uci_count
    eval "$(cat "etc/config/$1")"
}

config_get() { eval "$1=\${uci_$2_$3:-\$4}"; }
config_get_bool() { config_get "$@"; }

config_foreach() {
    local each function="$1" type="$2"
    shift 2
    for each in $uci_sections; do
        [ "${each%:*}" != "$type" ] || "$function" "${each#*:}" "$@"
    done
}

# netifd has one interface.
network_get_device() { [ "$2" = mesh ] && eval "$1=phy0-mesh0"; }

rc_procd() { "$@" && service_triggers; }
logger() { echo "log $*"; }

for function in procd_open_instance procd_close_instance procd_set_param procd_append_param \
    procd_open_data procd_close_data procd_add_reload_trigger procd_add_reload_interface_trigger \
    procd_set_config_changed json_add_array json_close_array json_add_object json_close_object \
    json_add_string; do
    eval "$function() { echo $function \"\$@\"; }"
done
