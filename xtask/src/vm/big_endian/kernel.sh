# shellcheck shell=dash
# Builds `vmlinuz` in the current directory, from the archive $1 and the options in $2.
export ARCH=mips CROSS_COMPILE=mips-linux-gnu-
mkdir -p source lib/modules
dpkg-deb --fsys-tarfile "$1" | tar -xO --wildcards './usr/src/linux-source-*.tar.xz' |
    tar -xJ -C source --strip-components=1
cd source || exit
make -s tinyconfig >/dev/null
echo "$2" >>.config
make -s olddefconfig 2>/dev/null
if echo "$2" | grep ^CONFIG | grep -vxFf .config >&2; then exit 1; fi
make -s -j"$(nproc)" vmlinux
mv vmlinux ../vmlinuz
cd ..
rm -r source
