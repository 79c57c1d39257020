// Accounts for time on the air, and for FairCast's own part of it.
#pragma once

#include <algorithm>
#include <cinttypes>
#include <cstdio>
#include <utility>
#include <vector>

namespace radio {

class Airtime {
  public:
    // In nanoseconds. Retries, preambles and acknowledgements count.
    struct Totals {
        int64_t all = 0;
        int64_t control = 0;
        int64_t controlAtBusiest = 0; // the most that any one node sent or sensed

        void Print() const {
            std::printf("%" PRId64 " %" PRId64 " %" PRId64 "\n", all, control, controlAtBusiest);
        }
    };

    explicit Airtime(size_t nodes) : m_controlAt(nodes) {}

    void Sent(int64_t ns, bool control) {
        m_totals.all += ns;
        m_totals.control += control ? ns : 0;
    }

    void SensedControl(size_t node, int64_t ns) {
        m_controlAt[node] += ns;
        m_totals.controlAtBusiest = std::max(m_totals.controlAtBusiest, m_controlAt[node]);
    }

    // The totals since the last call.
    Totals Take() {
        std::fill(m_controlAt.begin(), m_controlAt.end(), 0);
        return std::exchange(m_totals, {});
    }

  private:
    std::vector<int64_t> m_controlAt;
    Totals m_totals;
};

} // namespace radio
