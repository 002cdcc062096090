// A SoapySDR radio with no hardware, and with faults on request.
// Its arguments are listed in __init__.py. Its clock is the host's, in Unix nanoseconds, so the
// radios of two processes keep the same time.

#pragma once

#include <SoapySDR/Device.hpp>
#include <SoapySDR/Modules.hpp>
#include <SoapySDR/Registry.hpp>
#include <algorithm>
#include <chrono>
#include <cmath>
#include <complex>
#include <cstdio>
#include <fstream>
#include <map>
#include <random>
#include <sstream>
#include <stdexcept>
#include <thread>

namespace {

using Sample = std::complex<float>;
using Names = std::vector<std::string>;
using SoapySDR::Kwargs;
using SoapySDR::Stream;
constexpr long long SECOND = 1000000000;
constexpr long long NOISE_SAMPLES = 65521;

long long hostNs() {
    const auto since = std::chrono::system_clock::now().time_since_epoch();
    return std::chrono::duration_cast<std::chrono::nanoseconds>(since).count();
}

void sleepNs(long long ns) { std::this_thread::sleep_for(std::chrono::nanoseconds(ns)); }

bool unplugged(const Kwargs &args) {
    return args.count("unplug") && std::ifstream(args.at("unplug")).good();
}

struct Channel {
    double rate = 1e6, bandwidth = 0, gain = 0, frequency = 100e6, offset = 0;
    bool agc = true;
    std::string antenna = "A";
};

class FakeRadio : public SoapySDR::Device {
public:
    explicit FakeRadio(const Kwargs &args)
        : args(args), count(number("channels", 2)), maxRead(number("max_read", 1e9)),
          paced(number("paced", 1)), loop(number("loop", 1)), stamps(text("stamps", "good")),
          clockOffset(number("clock_offset_s", 0) * SECOND) {
        std::istringstream list(text("drops", ""));
        for (long long at, length; list >> at && list.ignore() && list >> length; list.ignore())
            drops[at] = length;
        note("open");
    }
    ~FakeRadio() override { note("close"); }

    std::string getHardwareKey() const override { return "FakeRadio"; }
    size_t getNumChannels(const int direction) const override {
        return direction == SOAPY_SDR_RX ? count : number("tx_channels", 1);
    }

    Names listAntennas(const int, const size_t) const override { return {"A", "B"}; }
    void setAntenna(const int, const size_t n, const std::string &name) override {
        if (obeys("antenna")) channels[n].antenna = name;
    }
    std::string getAntenna(const int, const size_t n) const override { return channels[n].antenna; }

    bool hasGainMode(const int, const size_t) const override {
        if (active) note("hasGainMode while streaming");
        return true;
    }
    void setGainMode(const int, const size_t n, const bool automatic) override {
        if (obeys("agc")) channels[n].agc = automatic;
    }
    bool getGainMode(const int, const size_t n) const override { return channels[n].agc; }
    void setGain(const int direction, const size_t n, const double gain) override {
        for (size_t other = 0; direction == SOAPY_SDR_RX && other < count; other++)
            if (channels[other].agc) return;
        channels[n].gain = std::clamp(gain, 0.0, 60.0);
    }
    double getGain(const int, const size_t n) const override { return channels[n].gain; }

    bool hasDCOffsetMode(const int, const size_t) const override { return true; }
    void setDCOffsetMode(const int, const size_t, const bool on) override {
        note(on ? "dc removal on" : "dc removal off");
    }

    Names listFrequencies(const int, const size_t) const override {
        return number("mixer", 1) ? Names{"RF", "BB"} : Names{"RF"};
    }
    void setFrequency(const int, const size_t n, const double hz, const Kwargs &tune) override {
        if (tune.count("OFFSET")) note("offset " + tune.at("OFFSET"));
        channels[n].frequency = std::clamp(hz, 50e6, 6e9);
        channels[n].offset = tune.count("OFFSET") && obeys("offset") ? std::stod(tune.at("OFFSET")) : 0;
    }
    double getFrequency(const int, const size_t n, const std::string &part) const override {
        return part == "RF" ? channels[n].frequency + channels[n].offset : -channels[n].offset;
    }
    double getFrequency(const int, const size_t n) const override { return channels[n].frequency; }

    void setSampleRate(const int, const size_t n, const double rate) override {
        if (rate > 100e6) throw std::runtime_error("rate out of range");
        const double step = number("rate_step", 0);
        channels[n].rate = step ? std::round(rate / step) * step : rate;
    }
    double getSampleRate(const int, const size_t n) const override { return channels[n].rate; }
    SoapySDR::RangeList getSampleRateRange(const int, const size_t) const override {
        return {SoapySDR::Range(1, 100e6)};
    }
    SoapySDR::Range getGainRange(const int, const size_t) const override { return {0, 60}; }
    void setBandwidth(const int, const size_t n, const double hz) override {
        channels[n].bandwidth = hz;
    }
    double getBandwidth(const int, const size_t n) const override { return channels[n].bandwidth; }

    Names listClockSources() const override { return {"internal", "external"}; }
    void setClockSource(const std::string &name) override {
        if (obeys("clock")) clockSource = name;
    }
    std::string getClockSource() const override { return clockSource; }
    Names listTimeSources() const override { return {"internal", "external"}; }
    void setTimeSource(const std::string &name) override { timeSource = name; }
    std::string getTimeSource() const override { return timeSource; }
    Names listSensors() const override { return {"ref_locked"}; }
    std::string readSensor(const std::string &key) const override {
        return text("unlocked", "") == key ? "false" : "true";
    }
    Names listSensors(const int, const size_t) const override { return {"lo_locked"}; }
    std::string readSensor(const int, const size_t, const std::string &key) const override {
        return readSensor(key);
    }

    bool hasHardwareTime(const std::string &) const override { return number("clock", 1); }
    long long getHardwareTime(const std::string &what) const override {
        const long long now = hostNs();
        if (pulseAt && now >= pulseAt) clockOffset = pulseName - pulseAt;
        return (what == "PPS" ? now - now % SECOND : now) + clockOffset;
    }
    void setHardwareTime(const long long ns, const std::string &) override {
        pulseAt = (hostNs() / SECOND + 1) * SECOND;
        pulseName = ns;
    }

    SoapySDR::ArgInfoList getStreamArgsInfo(const int, const size_t) const override {
        SoapySDR::ArgInfo listed;
        listed.key = text("stream_key", "refuse");
        return {listed};
    }
    Stream *setupStream(const int direction, const std::string &format,
                        const std::vector<size_t> &wanted, const Kwargs &streamArgs) override {
        if (format != "CF32" || streamArgs.count("refuse")) throw std::runtime_error("no stream");
        note("setup " + std::to_string(wanted.size()) + " " + SoapySDR::KwargsToString(streamArgs));
        streamed = wanted.size();
        if (direction == SOAPY_SDR_RX) prepareSignal();
        if (direction == SOAPY_SDR_TX && args.count("tx_file"))
            sent.open(args.at("tx_file"), std::ios::binary);
        return reinterpret_cast<Stream *>(this);
    }
    void closeStream(Stream *) override { note("close stream"); }
    size_t getStreamMTU(Stream *) const override { return number("mtu", 2000); }

    int activateStream(Stream *, const int flags, const long long ns, const size_t) override {
        const bool timed = flags & SOAPY_SDR_HAS_TIME;
        note(timed ? "activate timed" : "activate");
        if (timed && !hasHardwareTime("")) return SOAPY_SDR_NOT_SUPPORTED;
        if (!timed && number("timed_start", 0) && streamed > 1)
            throw std::runtime_error("channels cannot be aligned without a start time");
        if (const int code = number("activate_code", 0)) return code;
        startNs = timed ? ns - clockOffset : hostNs();
        late = timed && startNs < hostNs() + number("command_delay_s", 0) * SECOND;
        active = !late;
        position = 0;
        note("start_ns " + std::to_string(startNs));
        return 0;
    }
    int deactivateStream(Stream *, const int, const long long) override {
        note("deactivate");
        active = false;
        return 0;
    }

    int readStream(Stream *, void *const *buffers, const size_t wanted, int &flags, long long &ns,
                   const long timeoutUs) override {
        if (flags) throw std::runtime_error("the flags were not cleared");
        if (args.count("hang") && position > 0) {
            note("hang");
            for (;;) sleepNs(SECOND);
        }
        if (late) return late = false, SOAPY_SDR_STREAM_ERROR;
        if (unplugged(args)) dead = true;
        long long n = std::min<long long>(wanted, maxRead);
        if (!loop) n = std::min(n, length - position);
        if (dead || !active || n <= 0) {
            const int code = number("dead_code", SOAPY_SDR_TIMEOUT);
            if (code == SOAPY_SDR_TIMEOUT) sleepNs(timeoutUs * 1000LL);
            return code;
        }
        const auto drop = drops.lower_bound(position);
        if (drop != drops.end() && drop->first == position) {
            position += drop->second;
            drops.erase(drop);
            const int code = number("drop_code", SOAPY_SDR_OVERFLOW);
            return code ? code : readStream(nullptr, buffers, wanted, flags, ns, timeoutUs);
        }
        if (drop != drops.end()) n = std::min(n, drop->first - position);
        if (paced) {
            const long long wait = timeOf(position + n) - hostNs();
            sleepNs(std::min(wait, timeoutUs * 1000LL));
            if (wait > timeoutUs * 1000LL) return SOAPY_SDR_TIMEOUT;
        }
        for (long long done = 0; done < n;) {
            const long long from = (position + done) % length;
            const long long run = std::min(n - done, length - from);
            for (size_t c = 0; c < streamed; c++)
                std::copy_n(&signal[c * length + from], run, static_cast<Sample *>(buffers[c]) + done);
            done += run;
        }
        stamp(flags, ns);
        position += n;
        return n;
    }

    int writeStream(Stream *, const void *const *buffers, const size_t wanted, int &flags,
                    const long long ns, const long) override {
        if (!active || unplugged(args)) return SOAPY_SDR_STREAM_ERROR;
        const long long n = std::min<long long>(wanted, number("max_write", 1e9)), now = hostNs();
        const bool timed = flags & SOAPY_SDR_HAS_TIME && hasHardwareTime("");
        if (timed && ns - clockOffset < now) discarding = true, lateBursts++;
        else if (timed) airNs = std::max(airNs, static_cast<long double>(ns - clockOffset));
        else airNs = std::max(airNs, static_cast<long double>(now));
        const bool ends = flags & SOAPY_SDR_END_BURST && n == static_cast<long long>(wanted);
        if (!discarding) {
            const long long head[] = {std::llround(airNs), n, ends};
            sent.write(reinterpret_cast<const char *>(head), sizeof head);
            sent.write(static_cast<const char *>(buffers[0]), n * sizeof(Sample)).flush();
            airNs += n * 1e9L / channels[0].rate;
        }
        if (ends) discarding = false;
        return n;
    }
    int readStreamStatus(Stream *, size_t &, int &, long long &, const long) override {
        if (!hasHardwareTime("")) return SOAPY_SDR_NOT_SUPPORTED;
        return lateBursts ? (lateBursts--, SOAPY_SDR_TIME_ERROR) : SOAPY_SDR_TIMEOUT;
    }

protected:
    std::string text(const char *key, const char *otherwise) const {
        return args.count(key) ? args.at(key) : otherwise;
    }
    double number(const char *key, double otherwise) const {
        return args.count(key) ? std::stod(args.at(key)) : otherwise;
    }
    bool obeys(const char *setter) const { return text("ignore", "") != setter; }
    void note(const std::string &event) const {
        if (args.count("log")) std::ofstream(args.at("log"), std::ios::app) << event << "\n";
    }
    long long timeOf(long long index) const {
        return startNs + std::llround(index * 1e9L / channels[0].rate);
    }

    void stamp(int &flags, long long &ns) {
        reads++;
        ns = 12345;  // stale, unless flagged
        if (stamps == "none" || (stamps == "sparse" && reads % 4 != 1)) return;
        flags |= SOAPY_SDR_HAS_TIME;
        if (stamps == "constant") ns = 0;
        else if (stamps == "junk") ns = random() >> 2;
        else ns = timeOf(position) + clockOffset;
        if (stamps == "step" && reads > 10) ns -= 100 * SECOND;
    }

    // Fills `signal`, channel after channel.
    void prepareSignal() {
        std::vector<Sample> stored(NOISE_SAMPLES * count);
        if (args.count("file")) {
            std::ifstream file(args.at("file"), std::ios::binary | std::ios::ate);
            if (!file || file.tellg() <= 0) throw std::runtime_error("cannot read the file");
            stored.resize(file.tellg() / sizeof(Sample));
            file.seekg(0).read(reinterpret_cast<char *>(stored.data()), stored.size() * sizeof(Sample));
        } else {
            const double power = std::pow(10, number("noise_dbfs", -50) / 10);
            std::normal_distribution<float> normal(0, std::sqrt(power / 2));
            for (auto &sample : stored) sample = {normal(random), normal(random)};
        }
        length = stored.size() / count;
        signal.resize(length * count);
        for (size_t c = 0; c < count; c++)
            for (long long i = 0; i < length; i++) signal[c * length + i] = stored[i * count + c];
    }

    const Kwargs args;
    const size_t count;
    const long long maxRead;
    const bool paced, loop;
    const std::string stamps;
    mutable long long clockOffset;
    mutable std::map<size_t, Channel> channels;
    std::map<long long, long long> drops;
    std::string clockSource = "internal", timeSource = "internal";
    std::vector<Sample> signal;
    std::mt19937_64 random{1};
    std::ofstream sent;
    size_t streamed = 0;
    long long length = 0, position = 0, reads = 0, startNs = 0, pulseAt = 0, pulseName = 0;
    long long lateBursts = 0;
    long double airNs = 0;
    bool active = false, late = false, dead = false, discarding = false;
};

SoapySDR::KwargsList find(const Kwargs &args) {
    if (unplugged(args)) return {};
    const std::string serial = args.count("serial") ? args.at("serial") : "F001";
    return {{{"label", "Fake radio"}, {"serial", serial}}};
}

template <class Radio>
SoapySDR::Device *make(const Kwargs &args) {
    if (unplugged(args)) throw std::runtime_error("no such device");
    return new Radio(args);
}

}  // namespace
