// Takes the place of librtlsdr: one dongle with an R820T tuner, which never loses a sample.

#include <rtl-sdr.h>

#include <cstring>

#include "bench.hpp"

using bench::seat;

struct rtlsdr_dev {
    uint32_t rateHz = 2'048'000, frequencyHz = 0;
    int gainTenthsDb = 0;
    std::atomic<bool> cancelled{false};
};

constexpr int BUSY = -6, NO_DEVICE = -4;  // libusb's codes, which the library passes on

uint32_t rtlsdr_get_device_count() { return seat().unplugged() ? 0 : 1; }
const char *rtlsdr_get_device_name(uint32_t) { return "Generic RTL2832U OEM"; }
int rtlsdr_get_device_usb_strings(uint32_t, char *maker, char *product, char *serial) {
    strcpy(maker, "Realtek");
    strcpy(product, "RTL2838UHIDIR");
    strcpy(serial, seat().name.c_str());
    return 0;
}
int rtlsdr_get_index_by_serial(const char *serial) {
    return !seat().unplugged() && seat().name == serial ? 0 : -3;
}

int rtlsdr_open(rtlsdr_dev_t **device, uint32_t) {
    if (seat().unplugged()) return NO_DEVICE;
    if (!seat().claim()) return BUSY;
    seat().prepareToHear();
    *device = new rtlsdr_dev;
    return 0;
}
int rtlsdr_close(rtlsdr_dev_t *device) {
    delete device;
    seat().release();
    return 0;
}

rtlsdr_tuner rtlsdr_get_tuner_type(rtlsdr_dev_t *) { return RTLSDR_TUNER_R820T; }
int rtlsdr_get_tuner_gains(rtlsdr_dev_t *, int *gains) {
    constexpr int TENTHS_DB[] = {0, 297, 496};
    if (gains) std::copy(std::begin(TENTHS_DB), std::end(TENTHS_DB), gains);
    return std::size(TENTHS_DB);
}
int rtlsdr_set_tuner_gain(rtlsdr_dev_t *device, int gain) { return device->gainTenthsDb = gain, 0; }
int rtlsdr_get_tuner_gain(rtlsdr_dev_t *device) { return device->gainTenthsDb; }
int rtlsdr_set_center_freq(rtlsdr_dev_t *device, uint32_t hz) {
    return device->frequencyHz = hz, 0;
}
uint32_t rtlsdr_get_center_freq(rtlsdr_dev_t *device) { return device->frequencyHz; }
int rtlsdr_set_sample_rate(rtlsdr_dev_t *device, uint32_t hz) { return device->rateHz = hz, 0; }
uint32_t rtlsdr_get_sample_rate(rtlsdr_dev_t *device) { return device->rateHz; }
int rtlsdr_reset_buffer(rtlsdr_dev_t *device) { return device->cancelled = false, 0; }
int rtlsdr_cancel_async(rtlsdr_dev_t *device) { return device->cancelled = true, 0; }

int rtlsdr_read_async(rtlsdr_dev_t *device, rtlsdr_read_async_cb_t deliver, void *context, uint32_t,
                      uint32_t bytes) {
    constexpr float MIDDLE = 127.4f, FULL_SCALE = 128;
    const int64_t count = bytes / 2;
    std::vector<bench::Sample> samples(count);
    std::vector<unsigned char> codes(bytes);
    const auto *values = reinterpret_cast<const float *>(samples.data());
    const bench::Ns start = bench::now();
    for (int64_t done = 0; !device->cancelled; done += count) {
        bench::sleepUntil(start + bench::duration(done + count, device->rateHz));
        if (seat().unplugged()) return NO_DEVICE;
        seat().hear(start + bench::duration(done, device->rateHz), device->rateHz, 0,
                    samples.data(), count);
        for (size_t i = 0; i < bytes; i++)
            codes[i] = bench::quantise(MIDDLE + values[i] * FULL_SCALE, 0, 255);
        deliver(codes.data(), bytes, context);
    }
    return 0;
}
