// The 802.11b ad hoc network that both of the radio's modes drive.
#pragma once

#include "airtime.h"

#include <ns3/adhoc-wifi-mac.h>
#include <ns3/boolean.h>
#include <ns3/config.h>
#include <ns3/constant-position-mobility-model.h>
#include <ns3/double.h>
#include <ns3/flow-id-tag.h>
#include <ns3/frame-exchange-manager.h>
#include <ns3/llc-snap-header.h>
#include <ns3/node.h>
#include <ns3/pointer.h>
#include <ns3/propagation-delay-model.h>
#include <ns3/propagation-loss-model.h>
#include <ns3/queue-size.h>
#include <ns3/random-variable-stream.h>
#include <ns3/random-waypoint-mobility-model.h>
#include <ns3/simulator.h>
#include <ns3/string.h>
#include <ns3/wifi-net-device.h>
#include <ns3/wifi-psdu.h>
#include <ns3/yans-wifi-channel.h>
#include <ns3/yans-wifi-helper.h>

#include <algorithm>
#include <functional>
#include <string>
#include <vector>

namespace radio {

using namespace ns3;

// Hosts and the radio exchange frames once a tick.
constexpr int64_t TICK_NS = 200'000;
constexpr double TX_POWER_DBM = 7.5;

struct Site {
    double x, y;
    double noise; // the share of received frames that the host never sees
    double speed; // metres a second
};

struct Scene {
    std::string mbps;
    double carrierSenseDbm;
    uint32_t queuePackets;
    std::vector<Site> sites;
};

struct Frame {
    Mac48Address from, to;
    uint16_t ethertype;
    Ptr<Packet> payload;
};

inline Mac48Address AddressOf(size_t node) {
    const uint8_t bytes[6] = {2, 0, 0, 0, uint8_t((node + 1) >> 8), uint8_t(node + 1)};
    Mac48Address address;
    address.CopyFrom(bytes);
    return address;
}

inline size_t NodeOf(Mac48Address address) {
    uint8_t bytes[6];
    address.CopyTo(bytes);
    return (bytes[4] << 8 | bytes[5]) - 1;
}

// Random waypoints with no pause, inside the rectangle that the nodes span at the start.
inline Ptr<MobilityModel> Mobility(const Scene& scene, double speed) {
    if (speed == 0) {
        return CreateObject<ConstantPositionMobilityModel>();
    }
    auto span = [&](double Site::*axis) {
        auto less = [&](const Site& a, const Site& b) { return a.*axis < b.*axis; };
        auto [low, high] = std::minmax_element(scene.sites.begin(), scene.sites.end(), less);
        return PointerValue(CreateObjectWithAttributes<UniformRandomVariable>(
            "Min", DoubleValue((*low).*axis), "Max", DoubleValue((*high).*axis)));
    };
    auto constant = [](double value) {
        return PointerValue(
            CreateObjectWithAttributes<ConstantRandomVariable>("Constant", DoubleValue(value)));
    };
    auto waypoints = CreateObjectWithAttributes<RandomRectanglePositionAllocator>(
        "X", span(&Site::x), "Y", span(&Site::y));
    return CreateObjectWithAttributes<RandomWaypointMobilityModel>(
        "Speed", constant(speed), "Pause", constant(0), "PositionAllocator", PointerValue(waypoints));
}

class Mesh {
  public:
    std::function<void(size_t node, const Frame&)> onReceive;

    explicit Mesh(const Scene& scene)
        : m_carrierSenseDbm(scene.carrierSenseDbm), m_airtime(scene.sites.size()) {
        Config::SetDefault("ns3::WifiMacQueue::MaxSize",
                           QueueSizeValue(QueueSize(PACKETS, scene.queuePackets)));
        Config::SetDefault("ns3::WifiMacQueue::MaxDelay", TimeValue(Seconds(10)));

        m_loss->SetFrequency(2.412e9);
        m_loss->SetHeightAboveZ(1.5);
        auto channel = CreateObject<YansWifiChannel>();
        channel->SetPropagationLossModel(m_loss);
        channel->SetPropagationDelayModel(CreateObject<ConstantSpeedPropagationDelayModel>());

        for (const Site& site : scene.sites) {
            AddStation(scene, site, channel);
        }
    }

    Mesh(const Mesh&) = delete;

    size_t Size() const { return m_stations.size(); }

    Airtime::Totals TakeAirtime() { return m_airtime.Take(); }

    // Queues a frame within the coming tick. Without the random delay, the relays of one broadcast
    // would all find the air idle at the same instant and collide, which real hosts do not.
    void Send(size_t node, const Frame& frame, bool control) {
        if (control) {
            frame.payload->AddPacketTag(FlowIdTag());
        }
        Station& station = m_stations[node];
        Time due = Simulator::Now() + NanoSeconds(m_random->GetInteger(0, TICK_NS - 1));
        station.lastQueued = std::max(station.lastQueued, due); // keeps a host's frames in order
        Simulator::Schedule(station.lastQueued - Simulator::Now(), [&station, frame] {
            station.device->Send(frame.payload, frame.to, frame.ethertype);
        });
    }

  private:
    struct Station {
        Ptr<WifiNetDevice> device;
        Ptr<MobilityModel> position;
        double noise;
        Time lastQueued;
    };

    void AddStation(const Scene& scene, const Site& site, Ptr<YansWifiChannel> channel) {
        const size_t index = Size();
        const StringValue basicRate("DsssRate1Mbps");

        auto node = CreateObject<Node>();
        auto position = Mobility(scene, site.speed);
        position->SetPosition({site.x, site.y, 0});
        node->AggregateObject(position);

        YansWifiPhyHelper phy;
        phy.SetChannel(channel);
        phy.Set("TxPowerStart", DoubleValue(TX_POWER_DBM));
        phy.Set("TxPowerEnd", DoubleValue(TX_POWER_DBM));
        phy.Set("RxSensitivity", DoubleValue(-110));
        phy.Set("CcaEdThreshold", DoubleValue(scene.carrierSenseDbm));
        phy.Set("CcaSensitivity", DoubleValue(scene.carrierSenseDbm));

        WifiMacHelper adhoc;
        adhoc.SetType("ns3::AdhocWifiMac", "QosSupported", BooleanValue(false));

        WifiHelper wifi;
        wifi.SetStandard(WIFI_STANDARD_80211b);
        wifi.SetRemoteStationManager("ns3::ConstantRateWifiManager",
                                     "DataMode", StringValue("DsssRate" + scene.mbps + "Mbps"),
                                     "ControlMode", basicRate,
                                     "NonUnicastMode", basicRate);

        auto device = DynamicCast<WifiNetDevice>(wifi.Install(phy, adhoc, node).Get(0));
        auto mac = device->GetMac();
        mac->SetAddress(AddressOf(index));
        mac->GetFrameExchangeManager()->SetAddress(AddressOf(index));
        // The device's own callback hides the destination, which a TAP needs for multicast.
        mac->SetForwardUpCallback(MakeCallback(&Mesh::Received, this, index));
        device->GetPhy()->TraceConnectWithoutContext(
            "PhyTxPsduBegin", MakeCallback(&Mesh::Transmitting, this, index));

        m_stations.push_back({device, position, site.noise, Time()});
    }

    void Received(size_t node, Ptr<const Packet> packet, Mac48Address from, Mac48Address to) {
        const double noise = m_stations[node].noise;
        const bool overheard = !to.IsGroup() && to != AddressOf(node);
        // Noise strikes after the acknowledgement, so retries do not repair it.
        if (overheard || (noise > 0 && m_random->GetValue() < noise)) {
            return;
        }
        Ptr<Packet> payload = packet->Copy();
        LlcSnapHeader llc;
        payload->RemoveHeader(llc);
        onReceive(node, {from, to, llc.GetType(), payload});
    }

    void Transmitting(size_t node, WifiConstPsduMap psdus, WifiTxVector vector, double) {
        Ptr<const WifiPsdu> psdu = psdus.begin()->second;
        const int64_t ns =
            WifiPhy::CalculateTxDuration(psdu, vector, WIFI_PHY_BAND_2_4GHZ).GetNanoSeconds();
        FlowIdTag tag;
        const bool control = psdu->GetPayload(0)->PeekPacketTag(tag);
        m_airtime.Sent(ns, control);
        for (size_t listener = 0; control && listener < Size(); listener++) {
            const double dbm = m_loss->CalcRxPower(TX_POWER_DBM, m_stations[node].position,
                                                   m_stations[listener].position);
            if (dbm >= m_carrierSenseDbm) {
                m_airtime.SensedControl(listener, ns);
            }
        }
    }

    const double m_carrierSenseDbm;
    Ptr<TwoRayGroundPropagationLossModel> m_loss = CreateObject<TwoRayGroundPropagationLossModel>();
    std::vector<Station> m_stations;
    Airtime m_airtime;
    Ptr<UniformRandomVariable> m_random = CreateObject<UniformRandomVariable>();
};

} // namespace radio
