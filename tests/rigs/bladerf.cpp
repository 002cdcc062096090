// Takes the place of libbladeRF: one bladeRF 2.0, with timestamps in both directions.
// Its AD9361 has one sample rate for receiving and transmitting, and its counters run at that rate.

#include <libbladeRF.h>

#include <cstring>

#include "bench.hpp"

using bench::Ns;
using bench::seat;

struct bladerf {
    struct Channel {
        bladerf_frequency frequencyHz = 0;
        bladerf_bandwidth bandwidthHz = 18'000'000;
        bladerf_gain gainDb = 0;
        bladerf_gain_mode gainMode = BLADERF_GAIN_DEFAULT;
    } channels[4];
    double rateHz = 30.72e6;
    uint32_t gpio = 0;
    Ns counterStart = 0;
    uint64_t txNext = 0, rxNext = 0;  // in ticks
    int rxChannels = 1;
    int64_t rxBufferTicks = 0;
    std::vector<bench::Sample> txSamples, rxSamples;

    uint64_t ticks() const {
        return gpio & BLADERF_GPIO_TIMESTAMP
                   ? llroundl((bench::now() - counterStart) * 1e-9L * rateHz)
                   : 0;
    }
    Ns timeOf(uint64_t ticks) const { return counterStart + bench::duration(ticks, rateHz); }
};

constexpr float FULL_SCALE = 2048;

int bladerf_get_device_list(bladerf_devinfo **devices) {
    static bladerf_devinfo only;
    if (seat().unplugged()) return BLADERF_ERR_NODEV;
    // The driver shortens a serial number for its label, and expects all 32 characters.
    (seat().name + std::string(32, '0')).copy(only.serial, 32);
    *devices = &only;
    return 1;
}
bool bladerf_devinfo_matches(const bladerf_devinfo *, const bladerf_devinfo *) { return true; }
int bladerf_open_with_devinfo(bladerf **device, bladerf_devinfo *) {
    if (seat().unplugged() || !seat().claim()) return BLADERF_ERR_NODEV;
    *device = new bladerf;
    return 0;
}
void bladerf_close(bladerf *device) {
    delete device;
    seat().release();
}

const char *bladerf_backend_str(bladerf_backend) { return "libusb"; }
const char *bladerf_get_board_name(bladerf *) { return "bladerf2"; }
size_t bladerf_get_channel_count(bladerf *, bladerf_direction) { return 2; }
int bladerf_get_serial_struct(bladerf *, bladerf_serial *serial) {
    return strcpy(serial->serial, seat().name.c_str()), 0;
}
int bladerf_get_fpga_size(bladerf *, bladerf_fpga_size *size) { return *size = BLADERF_FPGA_A4, 0; }
int bladerf_fw_version(bladerf *, struct bladerf_version *version) {
    return *version = {2, 4, 0, "2.4.0"}, 0;
}
int bladerf_fpga_version(bladerf *, struct bladerf_version *version) {
    return *version = {0, 14, 0, "0.14.0"}, 0;
}

int bladerf_set_frequency(bladerf *device, bladerf_channel n, bladerf_frequency hz) {
    return device->channels[n].frequencyHz = hz, 0;
}
int bladerf_get_frequency(bladerf *device, bladerf_channel n, bladerf_frequency *hz) {
    return *hz = device->channels[n].frequencyHz, 0;
}
int bladerf_set_gain(bladerf *device, bladerf_channel n, bladerf_gain db) {
    return device->channels[n].gainDb = db, 0;
}
int bladerf_get_gain(bladerf *device, bladerf_channel n, bladerf_gain *db) {
    return *db = device->channels[n].gainDb, 0;
}
int bladerf_set_gain_mode(bladerf *device, bladerf_channel n, bladerf_gain_mode mode) {
    return device->channels[n].gainMode = mode, 0;
}
int bladerf_get_gain_mode(bladerf *device, bladerf_channel n, bladerf_gain_mode *mode) {
    return *mode = device->channels[n].gainMode, 0;
}
int bladerf_get_bandwidth(bladerf *device, bladerf_channel n, bladerf_bandwidth *hz) {
    return *hz = device->channels[n].bandwidthHz, 0;
}
int bladerf_set_bandwidth(bladerf *device, bladerf_channel n, bladerf_bandwidth hz,
                          bladerf_bandwidth *actual) {
    device->channels[n].bandwidthHz = hz;
    if (actual) *actual = hz;
    return 0;
}
int bladerf_get_bandwidth_range(bladerf *, bladerf_channel, const bladerf_range **range) {
    static const bladerf_range hz{200'000, 56'000'000, 1, 1};
    return *range = &hz, 0;
}
int bladerf_set_rational_sample_rate(bladerf *device, bladerf_channel, bladerf_rational_rate *rate,
                                     bladerf_rational_rate *actual) {
    device->rateHz = rate->integer;
    if (actual) *actual = {rate->integer, 0, 1};
    return 0;
}
int bladerf_get_rational_sample_rate(bladerf *device, bladerf_channel,
                                     bladerf_rational_rate *rate) {
    return *rate = {uint64_t(device->rateHz), 0, 1}, 0;
}

// The driver sets the time by stopping the counters and starting them from 0.
int bladerf_config_gpio_read(bladerf *device, uint32_t *value) { return *value = device->gpio, 0; }
int bladerf_config_gpio_write(bladerf *device, uint32_t value) {
    if (value & ~device->gpio & BLADERF_GPIO_TIMESTAMP) {
        device->counterStart = bench::now();
        device->txNext = device->rxNext = 0;
    }
    device->gpio = value;
    return 0;
}
int bladerf_get_timestamp(bladerf *device, bladerf_direction, bladerf_timestamp *ticks) {
    *ticks = device->ticks();
    return seat().unplugged() ? BLADERF_ERR_NODEV : 0;
}

int bladerf_sync_config(bladerf *device, bladerf_channel_layout layout, bladerf_format,
                        unsigned buffers, unsigned bufferSamples, unsigned, unsigned) {
    if (layout == BLADERF_RX_X1 || layout == BLADERF_RX_X2) {
        seat().prepareToHear();
        device->rxChannels = layout == BLADERF_RX_X2 ? 2 : 1;
        device->rxBufferTicks = buffers * bufferSamples / device->rxChannels;
    }
    return bladerf_config_gpio_write(device, device->gpio | BLADERF_GPIO_TIMESTAMP);
}

int bladerf_sync_tx(bladerf *device, const void *data, unsigned count, bladerf_metadata *meta,
                    unsigned) {
    if (seat().unplugged()) return BLADERF_ERR_NODEV;
    const uint64_t present = device->ticks();
    const bool timed =
        meta->flags & (BLADERF_META_FLAG_TX_BURST_START | BLADERF_META_FLAG_TX_UPDATE_TIMESTAMP) &&
        !(meta->flags & BLADERF_META_FLAG_TX_NOW);
    if (timed && meta->timestamp < device->txNext) return BLADERF_ERR_TIME_PAST;
    if (timed) device->txNext = meta->timestamp;
    if (meta->flags & BLADERF_META_FLAG_TX_NOW) device->txNext = std::max(device->txNext, present);
    // Every sample of a burst has its own time, and the FPGA drops those that come too late.
    const int64_t late = std::clamp<int64_t>(present - device->txNext, 0, count);
    if (late) seat().note("tx_late", (present - device->txNext) / device->rateHz);
    const auto *codes = static_cast<const int16_t *>(data);
    device->txSamples.resize(count);
    for (size_t i = 0; i < count; i++)
        device->txSamples[i] = bench::Sample(codes[2 * i], codes[2 * i + 1]) * (1 / FULL_SCALE);
    seat().emit(device->timeOf(device->txNext + late), device->rateHz,
                device->txSamples.data() + late, count - late);
    device->txNext += count;
    return 0;
}

int bladerf_sync_rx(bladerf *device, void *data, unsigned total, bladerf_metadata *meta, unsigned) {
    if (seat().unplugged()) return BLADERF_ERR_NODEV;
    const int channels = device->rxChannels;
    const int64_t count = total / channels, waiting = device->ticks() - device->rxNext;
    if (!device->rxNext || waiting > device->rxBufferTicks) {
        if (device->rxNext) seat().note("rx_overflow");
        device->rxNext = device->ticks();
    }
    bench::sleepUntil(device->timeOf(device->rxNext + count));
    auto *codes = static_cast<int16_t *>(data);
    auto &samples = device->rxSamples;
    samples.resize(count);
    for (int channel = 0; channel < channels; channel++) {
        seat().hear(device->timeOf(device->rxNext), device->rateHz, channel, samples.data(), count);
        for (int64_t i = 0; i < count; i++) {
            int16_t *pair = &codes[2 * (i * channels + channel)];
            pair[0] = bench::quantise(samples[i].real() * FULL_SCALE, -FULL_SCALE, FULL_SCALE - 1);
            pair[1] = bench::quantise(samples[i].imag() * FULL_SCALE, -FULL_SCALE, FULL_SCALE - 1);
        }
    }
    meta->timestamp = device->rxNext;
    meta->actual_count = total;
    meta->status = 0;
    device->rxNext += count;
    return 0;
}
