// Virtual time: the caller plays every host, and the clock moves only when it says so.
//
//   s FROM TO BYTES TAG CONTROL   queue an IP packet; TO is -1 for broadcast
//   r NS                          run until NS, or to the end of the first tick with a reception;
//                                 prints "NS NODE FROM TAG" for each, then the time reached
//   a                             print the airtime since the last "a"
#pragma once

#include "mesh.h"

#include <stdexcept>

namespace radio {

class Lockstep {
  public:
    explicit Lockstep(Mesh& mesh) : m_mesh(mesh) {
        mesh.onReceive = [this](size_t node, const Frame& frame) { Received(node, frame); };
    }

    void Serve() {
        char line[128];
        while (std::fgets(line, sizeof line, stdin)) {
            size_t from;
            int to, control;
            uint32_t bytes;
            uint64_t tag;
            int64_t ns;
            if (std::sscanf(line, "s %zu %d %u %" SCNu64 " %d", &from, &to, &bytes, &tag,
                            &control) == 5) {
                Send(from, to < 0 ? Mac48Address::GetBroadcast() : AddressOf(to), bytes, tag,
                     control);
            } else if (std::sscanf(line, "r %" SCNd64, &ns) == 1) {
                StopAt(ns);
                Simulator::Run();
                std::printf("%" PRId64 "\n", Simulator::Now().GetNanoSeconds());
            } else if (line[0] == 'a') {
                m_mesh.TakeAirtime().Print();
            } else {
                throw std::runtime_error(std::string("unknown command: ") + line);
            }
            std::fflush(stdout);
        }
    }

  private:
    void Send(size_t from, Mac48Address to, uint32_t bytes, uint64_t tag, bool control) {
        auto payload = Create<Packet>(reinterpret_cast<const uint8_t*>(&tag), sizeof tag);
        payload->AddPaddingAtEnd(bytes - sizeof tag);
        m_mesh.Send(from, {AddressOf(from), to, 0x0800, payload}, control);
    }

    void Received(size_t node, const Frame& frame) {
        uint64_t tag;
        frame.payload->CopyData(reinterpret_cast<uint8_t*>(&tag), sizeof tag);
        const int64_t now = Simulator::Now().GetNanoSeconds();
        std::printf("%" PRId64 " %zu %zu %" PRIu64 "\n", now, node, NodeOf(frame.from), tag);
        StopAt(now);
    }

    // Stops at the first tick boundary that is not before `ns`.
    void StopAt(int64_t ns) {
        const Time boundary = NanoSeconds((ns + TICK_NS - 1) / TICK_NS * TICK_NS);
        m_stop.Cancel();
        m_stop = Simulator::Schedule(boundary - Simulator::Now(), [] { Simulator::Stop(); });
    }

    Mesh& m_mesh;
    EventId m_stop;
};

} // namespace radio
