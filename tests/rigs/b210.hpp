// A USRP B210 as libuhd sees it: the AD9361's registers, the FPGA's, and its packets.
// It has no filters, mixers or gains. Of its second transmit channel it only notes any signal.
#pragma once

#include <deque>
#include <optional>

#include "bench.hpp"

namespace b210 {

using bench::Ns;
using bench::Sample;
using bench::seat;
using bench::SECOND;
using Packet = std::vector<uint32_t>;

// A packet is a header, a stream id, perhaps two words of time, and its body.
constexpr uint32_t IS_EVENT = 1u << 31, HAS_TIME = 1u << 29, ENDS_BURST = 1u << 28;
constexpr uint32_t SEQUENCE_MASK = 0xfff, SEQUENCE_SHIFT = 16, BYTES_MASK = 0xffff;
constexpr uint32_t RADIO_1_ID = 0x20, CORE_ID = 0x40, TX_EVENT_ID = 0x50 << 16;
constexpr uint32_t TX_1_ID = 0x60;
constexpr float FULL_SCALE = 32767, LOWEST_CODE = -32768;

inline uint64_t join(uint32_t high, uint32_t low) { return uint64_t(high) << 32 | low; }

// The transceiver chip. Its calibrations end at once, and its oscillators always lock.
class Ad9361 {
public:
    uint8_t read(uint32_t address) const {
        switch (address) {
            case 0x037: return 0x0a;  // product id
            case 0x05e: return 0x80;  // the baseband oscillator is locked
            case 0x244:
            case 0x284: return 0x80;  // the charge pumps are calibrated
            case 0x247:
            case 0x287: return 0x02;  // the RF oscillators are locked
            case 0x016: return 0;     // no calibration is running
            case 0x00c: return 0x02;  // the temperature is valid,
            case 0x00e: return 60;    // and this is it
            case 0x1e6: return 1;     // the receive filter's resistor
            case 0x1eb: return 10;    // and its capacitors
            case 0x1ec: return 40;
            case 0x017: return state();
            default: return registers[address];
        }
    }
    void write(uint32_t address, uint8_t value) { registers[address] = value; }

    // The rate of the converters' data, which clocks the FPGA; nothing before it is set up.
    std::optional<double> clockHz() const {
        constexpr double REFERENCE_HZ = 40e6, MODULUS = 2088960;
        const uint32_t whole = registers[0x44], filters = registers[0x03], fir = filters & 3;
        if (!whole || !fir) return {};
        const uint32_t fraction = registers[0x41] << 16 | registers[0x42] << 8 | registers[0x43];
        const double converterHz =
            REFERENCE_HZ * (whole + fraction / MODULUS) / (1 << (registers[0x0a] & 7));
        const int halfBands =
            ((filters >> 4 & 3) + 1) * (filters & 8 ? 2 : 1) * (filters & 4 ? 2 : 1);
        return converterHz / halfBands / (1 << (fir - 1));
    }

private:
    uint8_t state() const {
        constexpr uint8_t SLEEP = 0, ALERT = 5, DUPLEX = 10, FORCE_TX = 0x20;
        const uint8_t asked = registers[0x14];
        return asked & FORCE_TX ? DUPLEX : asked ? ALERT : SLEEP;
    }
    uint8_t registers[1024] = {};
};

// The tick counter. Its pulse per second comes on each whole second of the host's clock.
class Timekeeper {
public:
    double nominalHz = 16e6;

    uint64_t ticks(Ns time) {
        catchUp(time);
        return count(time);
    }
    uint64_t ticksAtLastPulse(Ns time) {
        catchUp(time);
        return pulseTicks;
    }
    Ns timeOf(uint64_t ticks) const {
        return origin + bench::duration(int64_t(ticks - originTicks), actualHz());
    }
    double actualHz() const { return nominalHz * (1 + error); }

    void set(Ns time, uint64_t ticks) {
        catchUp(time);
        origin = time;
        originTicks = ticks;
    }
    void setAtNextPulse(Ns time, uint64_t ticks) {
        catchUp(time);
        armed = ticks;
    }
    // The count is kept, so the time that it stands for changes.
    void changeRate(Ns time, double hz) {
        set(time, ticks(time));
        nominalHz = hz;
    }

private:
    uint64_t count(Ns time) const {
        return originTicks + llroundl((time - origin) * 1e-9L * actualHz());
    }
    void catchUp(Ns time) {
        for (; nextPulse <= time; nextPulse += SECOND) {
            if (armed) origin = nextPulse, originTicks = *armed;
            armed.reset();
            pulseTicks = count(nextPulse);
        }
    }
    const double error = bench::number("RIG_CLOCK_PPM") * 1e-6;
    Ns origin = bench::now(), nextPulse = (origin / SECOND + 1) * SECOND;
    uint64_t originTicks = 0, pulseTicks = 0;
    std::optional<uint64_t> armed;
};

class Fpga {
public:
    std::deque<Packet> replies, received;  // waiting for the host, on two endpoints

    void reset() {
        replies.clear();
        received.clear();
        for (auto &radio : radios) radio.streaming = false;
        inBurst = false;
    }

    // Writes one register, and replies with the chosen readback.
    void command(const uint32_t *packet, Ns time) {
        const uint32_t header = packet[0], id = packet[1];
        const uint32_t *body = packet + (header & HAS_TIME ? 4 : 2);
        const uint32_t address = body[0] & 0xff, value = body[1];
        const uint64_t answer = id == CORE_ID
                                    ? writeCore(address, value, time)
                                    : writeRadio(radios[id == RADIO_1_ID], address, value, time);
        const uint32_t kept = header & ~(HAS_TIME | ENDS_BURST | BYTES_MASK);
        replies.push_back({kept | 16, id << 16, uint32_t(answer >> 32), uint32_t(answer)});
    }

    // Takes a packet of samples, and returns when the transmit buffer has room for it.
    Ns transmit(const uint32_t *packet, Ns time) {
        const uint32_t header = packet[0], headerWords = header & HAS_TIME ? 4 : 2;
        const int64_t count = (header & BYTES_MASK) / 4 - headerWords;
        const int factor = rateFactor(radios[0].registers[TX_INTERPOLATION]);
        const Ns arrival = time + txLatency;
        if (packet[1] == TX_1_ID) {
            const uint32_t *words = packet + headerWords;
            if (std::any_of(words, words + count, [](uint32_t word) { return word != 0; }))
                seat().note("tx_on_second_channel");
            return time;
        }
        clock.ticks(time);  // so that a pulse which has passed is in `timeOf`
        if (header & HAS_TIME) {
            const Ns asked = clock.timeOf(join(packet[2], packet[3]));
            // A sample of slack, for the rounding of back-to-back timed packets.
            const Ns slack = bench::duration(factor, clock.actualHz());
            if (const Ns late = std::max(arrival, txFree - slack) - asked; late > 0) {
                seat().note("tx_late", late * 1e-9);
                replies.push_back(event(TX_EVENT_ID, 0, TX_LATE, time));
                inBurst = false;
                return time;  // only this packet is dropped; an untimed one after it goes at once
            }
            txFree = asked;
        } else if (arrival > txFree) {
            if (inBurst) {
                seat().note("tx_underflow", (arrival - txFree) * 1e-9);
                replies.push_back(event(TX_EVENT_ID, 0, TX_UNDERFLOW, time));
            }
            txFree = arrival;
        }
        scratch.resize(count);
        for (int64_t i = 0; i < count; i++) {
            const uint32_t word = packet[headerWords + i];
            scratch[i] = Sample(int16_t(word >> 16), int16_t(word)) * (1 / FULL_SCALE);
        }
        seat().emit(txFree, clock.nominalHz / factor, scratch.data(), count);
        txFree += bench::duration(count * factor, clock.actualHz());
        inBurst = !(header & ENDS_BURST);
        if (!inBurst) replies.push_back(event(TX_EVENT_ID, 0, TX_BURST_DONE, time));
        return txFree - bench::duration(TX_BUFFER_SAMPLES * factor, clock.actualHz());
    }

    // When the next packet of samples reaches the host, if any radio is streaming.
    std::optional<Ns> nextDelivery() {
        const Radio *radio = earliest();
        if (!radio) return {};
        return clock.timeOf(radio->nextTicks + radio->packetTicks()) + rxLatency;
    }

    // Makes that packet.
    void deliver(Ns time) {
        Radio &radio = *earliest();
        const uint32_t id = radio.registers[RX_STREAM_ID],
                       count = radio.registers[RX_PACKET_SAMPLES];
        if (received.size() >= RX_BUFFER_PACKETS) {
            seat().note("rx_overflow");
            received.push_back(event(id, radio.sequence, RX_OVERFLOW, time));
            radio.streaming = false;  // until libuhd starts it again
            return;
        }
        scratch.resize(count);
        const double rateHz = clock.nominalHz / rateFactor(radio.registers[RX_DECIMATION]);
        seat().hear(clock.timeOf(radio.nextTicks), rateHz, &radio - radios, scratch.data(), count);
        Packet packet = timedPacket(0, id, radio.sequence++, radio.nextTicks, count);
        uint32_t *words = &packet[4];
        for (size_t i = 0; i < count; i++) {
            const int32_t re =
                bench::quantise(scratch[i].real() * FULL_SCALE, LOWEST_CODE, FULL_SCALE);
            const int32_t im =
                bench::quantise(scratch[i].imag() * FULL_SCALE, LOWEST_CODE, FULL_SCALE);
            words[i] = uint32_t(re) << 16 | uint16_t(im);
        }
        received.push_back(std::move(packet));
        radio.nextTicks += radio.packetTicks();
    }

private:
    enum CoreRegister { SPI_TARGET = 9, SPI_DATA = 10, READBACK = 32, SYNC = 48 };
    enum RadioRegister {
        TEST = 21,
        CODEC_IDLE = 22,
        RX_COMMAND = 96,
        RX_TIME_HIGH = 97,
        RX_TIME_LOW = 98,
        RX_PACKET_SAMPLES = 100,
        RX_STREAM_ID = 101,
        TIME_HIGH = 128,
        TIME_LOW = 129,
        TIME_LATCH = 130,
        RX_DECIMATION = 146,
        TX_INTERPOLATION = 186,
    };
    enum EventCode {
        TX_BURST_DONE = 1,
        TX_UNDERFLOW = 2,
        TX_LATE = 8,
        RX_LATE = 2,
        RX_OVERFLOW = 8
    };
    static constexpr size_t RX_BUFFER_PACKETS = 16;
    static constexpr int64_t TX_BUFFER_SAMPLES = 16384;

    struct Radio {
        uint32_t registers[256] = {}, sequence = 0;
        bool streaming = false;
        uint64_t nextTicks = 0;
        uint64_t packetTicks() const {
            return registers[RX_PACKET_SAMPLES] * rateFactor(registers[RX_DECIMATION]);
        }
        uint64_t timeToLatch() const { return join(registers[TIME_HIGH], registers[TIME_LOW]); }
    };

    // A CIC filter's factor, and a bit for each of two half-band filters.
    static int rateFactor(uint32_t word) {
        return std::max(1u, word & 0xff) * (word & 0x100 ? 2 : 1) * (word & 0x200 ? 2 : 1);
    }

    static Packet timedPacket(uint32_t flags, uint32_t id, uint32_t sequence, uint64_t ticks,
                              uint32_t bodyWords) {
        Packet packet(4 + bodyWords);
        packet[0] =
            flags | HAS_TIME | (sequence & SEQUENCE_MASK) << SEQUENCE_SHIFT | packet.size() * 4;
        packet[1] = id;
        packet[2] = ticks >> 32;
        packet[3] = ticks;
        return packet;
    }
    Packet event(uint32_t id, uint32_t sequence, EventCode code, Ns time) {
        Packet packet = timedPacket(IS_EVENT, id, sequence, clock.ticks(time), 2);
        packet[4] = code;
        return packet;
    }

    Radio *earliest() {
        Radio *found = nullptr;
        for (auto &radio : radios)
            if (radio.streaming && (!found || radio.nextTicks < found->nextTicks)) found = &radio;
        return found;
    }

    uint64_t writeCore(uint32_t address, uint32_t value, Ns time) {
        constexpr uint32_t TO_AD9361 = 1, LATCH_TIME = 4;
        constexpr uint64_t SIGNATURE_AND_VERSION = 0xace0ba5e'0010'0000, REFERENCE_LOCKED = 3;
        constexpr uint64_t TWO_RADIOS_NO_GPS = 0x0283'0000'0001;
        core[address] = value;
        if (address == SPI_DATA && core[SPI_TARGET] & TO_AD9361) exchange(value, time);
        if (address == SYNC && value & LATCH_TIME) clock.set(time, radios[0].timeToLatch());
        if (address != READBACK) return 0;
        const uint64_t readbacks[] = {SIGNATURE_AND_VERSION, spiAnswer, TWO_RADIOS_NO_GPS,
                                      REFERENCE_LOCKED};
        return readbacks[value & 3];
    }

    // One SPI transfer: a write flag, a 10-bit address and a byte, at the top of the word.
    void exchange(uint32_t word, Ns time) {
        constexpr uint32_t IS_WRITE = 1u << 31, STATE_REQUEST = 0x14;
        const uint32_t address = word >> 16 & 0x3ff;
        if (!(word & IS_WRITE)) {
            spiAnswer = chip.read(address);
            return;
        }
        chip.write(address, word >> 8);
        // libuhd changes the chip's state once all the dividers of a new rate are in place.
        const auto hz = address == STATE_REQUEST ? chip.clockHz() : std::nullopt;
        if (!hz) return;
        // The dividers come within a few hertz of the rate that was asked for.
        if (const double rounded = std::round(*hz / 100) * 100; rounded != clock.nominalHz) {
            clock.changeRate(time, rounded);
            seat().note("master_clock_hz", rounded);
        }
    }

    uint64_t writeRadio(Radio &radio, uint32_t address, uint32_t value, Ns time) {
        constexpr uint32_t LATCH_NOW = 1, LATCH_AT_PULSE = 2;
        radio.registers[address] = value;
        if (address == TIME_LATCH && value & LATCH_NOW) clock.set(time, radio.timeToLatch());
        if (address == TIME_LATCH && value & LATCH_AT_PULSE)
            clock.setAtNextPulse(time, radio.timeToLatch());
        if (address == RX_STREAM_ID) {  // a receive stream is being set up
            radio.sequence = 0;
            seat().prepareToHear();
        }
        if (address == RX_TIME_LOW) startOrStop(radio, time);
        if (address != READBACK) return 0;
        const uint32_t idle = radio.registers[CODEC_IDLE];  // which the chip loops back in a test
        const uint64_t readbacks[] = {radio.registers[TEST], clock.ticks(time),
                                      clock.ticksAtLastPulse(time), join(idle, idle)};
        return value < std::size(readbacks) ? readbacks[value] : 0;
    }

    void startOrStop(Radio &radio, Ns time) {
        constexpr uint32_t AT_ONCE = 1u << 31, STOP = 1u << 28;
        const uint32_t order = radio.registers[RX_COMMAND];
        radio.streaming = false;
        if (order & STOP) return;
        const uint64_t present = clock.ticks(time);
        radio.nextTicks = order & AT_ONCE
                              ? present
                              : join(radio.registers[RX_TIME_HIGH], radio.registers[RX_TIME_LOW]);
        if (radio.nextTicks < present) {
            received.push_back(event(radio.registers[RX_STREAM_ID], radio.sequence, RX_LATE, time));
            return;
        }
        radio.streaming = true;
        // With this, a test turns the radio's timestamps into the host's time.
        const Ns stamp = bench::duration(radio.nextTicks, clock.nominalHz);
        seat().note("clock_zero_unix_s", (clock.timeOf(radio.nextTicks) - stamp) * 1e-9L);
    }

    const Ns rxLatency = bench::number("RIG_LATENCY_S") * SECOND;
    const Ns txLatency = bench::number("RIG_TX_LATENCY_S") * SECOND;
    Ad9361 chip;
    Timekeeper clock;
    Radio radios[2];
    uint32_t core[256] = {}, spiAnswer = 0;
    Ns txFree = 0;  // when the last queued sample has left
    bool inBurst = false;
    std::vector<Sample> scratch;
};

}  // namespace b210
