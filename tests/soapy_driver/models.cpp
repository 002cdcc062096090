// Models of the drivers that tests/rigs cannot run, under those drivers' names. Each is the fake
// radio, with the behaviours that were read in the real driver's source. None uses a network.

#include <SoapySDR/Logger.hpp>
#include <atomic>
#include <cstdlib>

#include "fake_radio.hpp"

namespace {

Kwargs withDefaults(Kwargs args, const Kwargs &defaults) {
    args.insert(defaults.begin(), defaults.end());
    return args;
}

// A radio whose transmit stream is apart from its receive stream.
class Duplex : public FakeRadio {
public:
    using FakeRadio::FakeRadio;

    Stream *setupStream(const int direction, const std::string &format,
                        const std::vector<size_t> &wanted, const Kwargs &streamArgs) override {
        if (direction == SOAPY_SDR_RX)
            return FakeRadio::setupStream(direction, format, wanted, streamArgs);
        sending = wanted.size();
        sent.open(text("tx_file", "/dev/null"), std::ios::binary);
        return transmitStream();
    }
    int activateStream(Stream *stream, const int flags, const long long ns, const size_t n) override {
        if (stream != transmitStream()) return FakeRadio::activateStream(stream, flags, ns, n);
        note("activate transmitter");
        transmitting = true;
        return 0;
    }

protected:
    Stream *transmitStream() { return reinterpret_cast<Stream *>(&sending); }

    // Puts `pending` on the air, at a Unix time or as soon as the radio is free.
    void emit(long long ns, bool ends) {
        airNs = std::max(airNs, static_cast<long double>(ns));
        const long long head[] = {std::llround(airNs), static_cast<long long>(pending.size()), ends};
        sent.write(reinterpret_cast<const char *>(head), sizeof head);
        sent.write(reinterpret_cast<const char *>(pending.data()), pending.size() * sizeof(Sample));
        sent.flush();
        airNs += pending.size() * 1e9L / channels[0].rate;
        pending.clear();
    }

    std::vector<Sample> pending;
    size_t sending = 0;
    bool transmitting = false;
};

// SoapyPlutoSDR. Every radio of a process is the first that it opened. A buffer goes out when it is
// full or its burst ends. With broken=full or broken=end, that write returns the log level of errors.
class Pluto : public Duplex {
public:
    explicit Pluto(const Kwargs &args) : Duplex(firstOpened(args)) { note("uri " + text("uri", "")); }

    Names listAntennas(const int, const size_t) const override { return {"A_BALANCED"}; }
    int writeStream(Stream *, const void *const *buffers, const size_t wanted, int &flags,
                    const long long, const long) override {
        const size_t capacity = getStreamMTU(nullptr), n = std::min(wanted, capacity - pending.size());
        const auto *samples = static_cast<const Sample *>(buffers[0]);
        pending.insert(pending.end(), samples, samples + n);
        const bool ends = flags & SOAPY_SDR_END_BURST && n == wanted;
        if (pending.size() < capacity && !ends) return n;
        if (text("broken", "") == (ends ? "end" : "full")) return pending.clear(), SOAPY_SDR_ERROR;
        emit(hostNs(), ends);
        return n;
    }

private:
    static const Kwargs &firstOpened(const Kwargs &args) {
        static const Kwargs first =
            withDefaults(args, {{"channels", "1"}, {"clock", "0"}, {"stamps", "none"}, {"mtu", "4096"}});
        return first;
    }
};

// Its search takes a hostname only when no Pluto is on USB, and here one is.
SoapySDR::KwargsList findPluto(const Kwargs &args) {
    if (args.count("uri")) return {{{"uri", args.at("uri")}}};
    return {{{"uri", "usb:1.2.5"}}};
}

// SoapyLMS7. Its clock is the stamp of the newest received packet. Each write gives its own stamp,
// or none, to the packet that it adds to. A late packet is dropped, and an unstamped one is noted.
class Lime : public Duplex {
public:
    explicit Lime(const Kwargs &args) : Duplex(withDefaults(args, {{"tx_channels", "2"}})) {}

    Names listAntennas(const int, const size_t) const override { return {"LNAW"}; }
    long long getHardwareTime(const std::string &) const override {
        if (!receiving) return 0;
        const long long whole = (hostNs() - startNs) * channels[0].rate / 1e9 / packetSamples();
        return timeOf(std::max(whole - 1, 0LL) * packetSamples()) - startNs;
    }
    int activateStream(Stream *stream, const int flags, const long long ns, const size_t n) override {
        const int code = Duplex::activateStream(stream, flags, ns, n);
        if (stream != transmitStream()) clockOffset = -startNs, receiving = true;
        return code;
    }
    int readStream(Stream *stream, void *const *buffers, const size_t wanted, int &flags,
                   long long &ns, const long timeoutUs) override {
        const int n = Duplex::readStream(stream, buffers, wanted, flags, ns, timeoutUs);
        const long long wholePackets = (position + packetSamples() - 1) / packetSamples();
        sleepNs(timeOf(wholePackets * packetSamples()) - hostNs());
        return n;
    }
    int writeStream(Stream *, const void *const *buffers, const size_t wanted, int &flags,
                    const long long ns, const long) override {
        if (!transmitting) return SOAPY_SDR_STREAM_ERROR;
        const auto *samples = static_cast<const Sample *>(buffers[0]);
        for (long long i = 0, n = wanted; i < n; i++) {
            pending.push_back(samples[i]);
            const long long filled = pending.size();
            const bool ends = flags & SOAPY_SDR_END_BURST && i == n - 1;
            if (filled < packetSamples() && !ends) continue;
            const long long dueNs = timeOf(i + 1 - filled) + ns;
            if (!(flags & SOAPY_SDR_HAS_TIME)) note("unstamped packet"), emit(hostNs(), ends);
            else if (dueNs < hostNs()) pending.clear();
            else airNs = 0, emit(dueNs, ends);
        }
        return wanted;
    }
    // It counts each pause between bursts.
    int readStreamStatus(Stream *, size_t &, int &, long long &, const long) override {
        return (paused = !paused) ? SOAPY_SDR_UNDERFLOW : SOAPY_SDR_TIMEOUT;
    }

private:
    long long packetSamples() const { return 1020 / std::max<size_t>(streamed, 1); }

    std::atomic<bool> receiving = false;
    bool paused = false;
};

// LimeSuiteNG's plug-in. It also reads as many channels from a write as the receiver has.
class LimeNg : public Lime {
public:
    using Lime::Lime;

    int writeStream(Stream *stream, const void *const *buffers, const size_t wanted, int &flags,
                    const long long ns, const long timeoutUs) override {
        if (sending < streamed) std::abort();
        return Lime::writeStream(stream, buffers, wanted, flags, ns, timeoutUs);
    }
};

// SoapyUHD with two boards of four channels. Its setters and its look-ups reach board 0 alone, and
// the device arguments reach both, unless ignore=arguments. It notes board 1's references.
class TwoUsrps : public Duplex {
public:
    explicit TwoUsrps(const Kwargs &args)
        : Duplex(withDefaults(args, {{"channels", "8"}, {"timed_start", "1"}})) {
        if (obeys("arguments")) {
            clockSource = text("clock_source", "internal");
            timeSource = text("time_source", "internal");
        }
        note("board 1 " + clockSource + " " + timeSource);
    }

    bool hasGainMode(const int, const size_t n) const override { return onBoard0(n); }
    bool hasDCOffsetMode(const int, const size_t n) const override { return onBoard0(n); }
    void setHardwareTime(const long long ns, const std::string &what) override {
        note("time set at " + what);
        Duplex::setHardwareTime(ns, what);
    }

private:
    static bool onBoard0(const size_t n) {
        if (n >= 4) throw std::out_of_range("no such channel on board 0");
        return true;
    }
};

// SoapyAirspy. It reads back any rate that it is given, though the radio has only those listed.
class Airspy : public FakeRadio {
public:
    explicit Airspy(const Kwargs &args)
        : FakeRadio(withDefaults(args, {{"channels", "1"}, {"clock", "0"}, {"stamps", "none"}})) {}

    std::vector<double> listSampleRates(const int, const size_t) const override {
        return {10e6, 2.5e6};
    }
};

// Only a Pluto has a uri.
SoapySDR::KwargsList findOther(const Kwargs &args) {
    return args.count("uri") ? SoapySDR::KwargsList() : find(args);
}

const SoapySDR::Registry registries[] = {
    {"plutosdr", &findPluto, &make<Pluto>, SOAPY_SDR_ABI_VERSION},
    {"lime", &findOther, &make<Lime>, SOAPY_SDR_ABI_VERSION},
    {"limesuiteng", &findOther, &make<LimeNg>, SOAPY_SDR_ABI_VERSION},
    {"uhd", &findOther, &make<TwoUsrps>, SOAPY_SDR_ABI_VERSION},
    {"airspy", &findOther, &make<Airspy>, SOAPY_SDR_ABI_VERSION},
};

}  // namespace
