// Real time: every node is a TAP device, wlan0, in a network namespace of its own.
//
// Once the devices exist, each byte on standard input is a command:
//
//   a   print the airtime since the last "a"
//   l   print the longest lag behind the wall clock since the last "l", in nanoseconds
#pragma once

#include "mesh.h"

#include <fcntl.h>
#include <linux/if_ether.h>
#include <linux/if_tun.h>
#include <net/if.h>
#include <netinet/in.h>
#include <sched.h>
#include <sys/epoll.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include <chrono>
#include <cstring>
#include <system_error>
#include <thread>

namespace radio {

constexpr uint16_t FAIRCAST_PORT = 6797;

inline int Check(int result, const std::string& action) {
    if (result < 0) {
        throw std::system_error(errno, std::generic_category(), "cannot " + action);
    }
    return result;
}

inline uint16_t ReadU16(const uint8_t* bytes) { return bytes[0] << 8 | bytes[1]; }

// Whether an IP packet is one of FairCast's own messages.
inline bool IsControl(uint16_t ethertype, const uint8_t* ip, size_t size) {
    size_t offset;
    uint8_t protocol;
    if (ethertype == ETH_P_IP && size >= 20 && (ReadU16(ip + 6) & 0x1fff) == 0) {
        offset = (ip[0] & 0xf) * 4;
        protocol = ip[9];
    } else if (ethertype == ETH_P_IPV6 && size >= 48) {
        const bool hopByHop = ip[6] == IPPROTO_HOPOPTS;
        offset = hopByHop ? 48 + ip[41] * 8 : 40;
        protocol = hopByHop ? ip[40] : ip[6];
    } else {
        return false;
    }
    return protocol == IPPROTO_UDP && offset + 8 <= size &&
           ReadU16(ip + offset + 2) == FAIRCAST_PORT;
}

class Realtime {
  public:
    // `namespaces` holds one path for each node.
    Realtime(Mesh& mesh, const std::vector<std::string>& namespaces) : m_mesh(mesh) {
        for (const std::string& path : namespaces) {
            m_taps.push_back(CreateTap(path));
            Watch(m_taps.back(), m_taps.size() - 1);
        }
        Watch(STDIN_FILENO, COMMANDS);
        mesh.onReceive = [this](size_t node, const Frame& frame) { Deliver(node, frame); };
    }

    // A radio that has fallen behind still takes every tick. The kernel forwards a frame within
    // the write that delivers it, so relaying stays true to simulated time while it catches up.
    void Serve() {
        using Clock = std::chrono::steady_clock;
        for (Clock::time_point due = Clock::now(); Poll();) {
            due += std::chrono::nanoseconds(TICK_NS);
            std::this_thread::sleep_until(due);
            m_lag = std::max<std::chrono::nanoseconds>(m_lag, Clock::now() - due);
            Simulator::Stop(NanoSeconds(TICK_NS));
            Simulator::Run();
        }
    }

  private:
    static constexpr uint64_t COMMANDS = UINT64_MAX;
    static constexpr size_t MAX_FRAME = ETH_HLEN + MAX_MSDU_SIZE - LLC_SNAP_HEADER_LENGTH;

    // The device lives until this process ends, and the process stays in the last namespace.
    static int CreateTap(const std::string& path) {
        const int netns = Check(open(path.c_str(), O_RDONLY), "open " + path);
        Check(setns(netns, CLONE_NEWNET), "enter " + path);
        close(netns);
        const int tap = Check(open("/dev/net/tun", O_RDWR | O_NONBLOCK), "open /dev/net/tun");
        ifreq request{};
        std::strcpy(request.ifr_name, "wlan0");
        request.ifr_flags = IFF_TAP | IFF_NO_PI;
        Check(ioctl(tap, TUNSETIFF, &request), "create a TAP device");
        return tap;
    }

    void Watch(int fd, uint64_t key) {
        epoll_event event{};
        event.events = EPOLLIN;
        event.data.u64 = key;
        Check(epoll_ctl(m_epoll, EPOLL_CTL_ADD, fd, &event), "watch a descriptor");
    }

    // False once standard input has closed.
    bool Poll() {
        epoll_event events[64];
        const int ready = epoll_wait(m_epoll, events, std::size(events), 0);
        for (int i = 0; i < ready; i++) {
            if (events[i].data.u64 != COMMANDS) {
                Collect(events[i].data.u64);
            } else if (!Obey()) {
                return false;
            }
        }
        return true;
    }

    bool Obey() {
        char command;
        if (read(STDIN_FILENO, &command, 1) != 1) {
            return false;
        }
        if (command == 'a') {
            m_mesh.TakeAirtime().Print();
        } else if (command == 'l') {
            std::printf("%" PRId64 "\n", int64_t(std::exchange(m_lag, {}).count()));
        }
        std::fflush(stdout);
        return true;
    }

    void Collect(size_t node) {
        uint8_t bytes[MAX_FRAME];
        for (ssize_t size; (size = read(m_taps[node], bytes, sizeof bytes)) >= ETH_HLEN;) {
            const uint8_t* ip = bytes + ETH_HLEN;
            const size_t ipSize = size - ETH_HLEN;
            Frame frame{AddressOf(node), {}, ReadU16(ip - 2), Create<Packet>(ip, ipSize)};
            frame.to.CopyFrom(bytes);
            m_mesh.Send(node, frame, IsControl(frame.ethertype, ip, ipSize));
        }
    }

    void Deliver(size_t node, const Frame& frame) {
        uint8_t bytes[MAX_FRAME];
        frame.to.CopyTo(bytes);
        frame.from.CopyTo(bytes + ETH_ALEN);
        bytes[12] = frame.ethertype >> 8;
        bytes[13] = frame.ethertype & 0xff;
        const size_t size = frame.payload->CopyData(bytes + ETH_HLEN, sizeof bytes - ETH_HLEN);
        // EIO: the interface is down, and hears nothing.
        if (write(m_taps[node], bytes, ETH_HLEN + size) < 0 && errno != EIO) {
            Check(-1, "deliver a frame to node " + std::to_string(node));
        }
    }

    Mesh& m_mesh;
    std::vector<int> m_taps;
    int m_epoll = Check(epoll_create1(0), "create an epoll instance");
    std::chrono::nanoseconds m_lag{};
};

} // namespace radio
