# shellcheck shell=dash
# Stands in for netifd, which knows a radio's device only while its interface is up. The file
# /tmp/up.NAME holds it for that long.
network_get_device() { [ -f "/tmp/up.$2" ] && read -r "$1" <"/tmp/up.$2"; }
network_get_physdev() { network_get_device "$@"; }
