# shellcheck shell=dash
# Builds `bin/busybox`, `bin/ip` and `bin/tc` in the current directory, which holds their sources.
mkdir bin
cd busybox-*/ || exit
make -s allnoconfig >/dev/null
for option in STATIC LFS BUSYBOX FEATURE_INSTALLER FEATURE_SH_MATH ASH_ECHO ASH_PRINTF ASH_TEST \
    CAT CHMOD ENV KILL LN MKDIR MOUNT REBOOT SLEEP STTY UNAME; do
    sed -i "s/^# CONFIG_$option is not set/CONFIG_$option=y/" .config
done
make -s -j"$(nproc)" CROSS_COMPILE=mips-linux-gnu- busybox
mv busybox ../bin

cd ../iproute2-*/ || exit
# This machine's libraries are of no use to the guest.
CC=mips-linux-gnu-gcc PKG_CONFIG=false ./configure
make -s -j"$(nproc)" SUBDIRS="lib ip tc" SHARED_LIBS=n CCOPTS=-O0 LDFLAGS="-static -s" HOSTCC=cc
mv ip/ip tc/tc ../bin
cd ..
rm -r busybox* iproute2*
