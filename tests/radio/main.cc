// The lab's radio. `cargo xtask` compiles and starts it:
//
//   radio SEED MBPS CARRIER_SENSE_DBM QUEUE X,Y,NOISE,SPEED... [-- NAMESPACE...]
//
// With a network namespace for each node it runs in real time, and without in virtual time.
#include "lockstep.h"
#include "realtime.h"

#include <ns3/rng-seed-manager.h>

namespace {

using Arguments = std::vector<std::string>;

radio::Scene ParseScene(const Arguments& words) {
    radio::Scene scene{words[0], std::stod(words[1]), uint32_t(std::stoul(words[2])), {}};
    for (auto word = words.begin() + 3; word != words.end(); ++word) {
        radio::Site site;
        if (std::sscanf(word->c_str(), "%lf,%lf,%lf,%lf", &site.x, &site.y, &site.noise,
                        &site.speed) != 4) {
            throw std::runtime_error("expected X,Y,NOISE,SPEED, not " + *word);
        }
        scene.sites.push_back(site);
    }
    return scene;
}

void Run(const Arguments& words) {
    const auto dashes = std::find(words.begin(), words.end(), "--");
    if (dashes - words.begin() < 5) {
        throw std::runtime_error(
            "usage: radio SEED MBPS CARRIER_SENSE_DBM QUEUE X,Y,NOISE,SPEED... [-- NAMESPACE...]");
    }
    ns3::RngSeedManager::SetRun(std::stoull(words[0]));
    ns3::Simulator::SetScheduler(ns3::ObjectFactory("ns3::PriorityQueueScheduler"));
    radio::Mesh mesh(ParseScene({words.begin() + 1, dashes}));

    if (dashes == words.end()) {
        radio::Lockstep(mesh).Serve();
        return;
    }
    const Arguments namespaces(dashes + 1, words.end());
    if (namespaces.size() != mesh.Size()) {
        throw std::runtime_error("give one namespace for each node");
    }
    radio::Realtime(mesh, namespaces).Serve();
}

} // namespace

int main(int argc, char** argv) {
    // _exit: ns-3's static destructors would tear down a simulation that is still scheduled.
    try {
        Run({argv + 1, argv + argc});
        _exit(0);
    } catch (const std::exception& error) {
        std::fprintf(stderr, "radio: %s\n", error.what());
        _exit(1);
    }
}
