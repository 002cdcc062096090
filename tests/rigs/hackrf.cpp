// Takes the place of libhackrf: one HackRF One, which only transmits.
// Like the real library it asks for whole transfers, without a pause, some way ahead of the air.

#include <libhackrf/hackrf.h>

#include <cstring>
#include <thread>

#include "bench.hpp"

using bench::seat;

struct hackrf_device {
    double rateHz = 10e6;
    std::atomic<bool> streaming{false};
    std::thread sender;
};

namespace {

constexpr int64_t TRANSFER_SAMPLES = 131072;
constexpr float FULL_SCALE = 127;

// A transfer is filled when the one that had its buffer has left, so all the others are ahead of
// it. Those that are queued when the stream stops are cancelled, and never reach the air.
void send(hackrf_device *device, hackrf_sample_block_cb_fn fill, void *context) {
    struct Transfer {
        std::vector<int8_t> codes = std::vector<int8_t>(2 * TRANSFER_SAMPLES);
        bench::Ns filled = 0;
    };
    std::vector<Transfer> queue(size_t(bench::number("RIG_TRANSFERS")));
    std::vector<bench::Sample> samples(TRANSFER_SAMPLES);
    const auto refill = [&](Transfer &next) {
        const int bytes = next.codes.size();
        auto *buffer = reinterpret_cast<uint8_t *>(next.codes.data());
        hackrf_transfer transfer{device, buffer, bytes, bytes, nullptr, context};
        if (fill(&transfer)) device->streaming = false;
        next.filled = bench::now();
    };
    for (auto &transfer : queue) refill(transfer);
    // A queue of one is an ideal with no delay, whose every refill is due as it starts. It is
    // forgiven the time that this thread takes to wake, or it would fall ever further behind.
    const bench::Ns length = bench::duration(TRANSFER_SAMPLES, device->rateHz);
    const bench::Ns forgiven = queue.size() == 1 ? length : 0;
    bench::Ns start = bench::now();
    for (size_t n = 0; device->streaming && !seat().unplugged(); n++) {
        Transfer &next = queue[n % queue.size()];
        if (next.filled > start + forgiven) {  // nothing leaves before it is written
            seat().note("tx_underflow", (next.filled - start) * 1e-9);
            start = next.filled;
        }
        for (int64_t i = 0; i < TRANSFER_SAMPLES; i++)
            samples[i] = bench::Sample(next.codes[2 * i], next.codes[2 * i + 1]) * (1 / FULL_SCALE);
        seat().emit(start, device->rateHz, samples.data(), TRANSFER_SAMPLES);
        start += length;
        bench::sleepUntil(start);
        refill(next);
    }
    device->streaming = false;
}

int openOnly(hackrf_device **device) {
    *device = nullptr;
    if (seat().unplugged()) return HACKRF_ERROR_NOT_FOUND;
    if (!seat().claim()) return HACKRF_ERROR_LIBUSB;
    *device = new hackrf_device;
    return HACKRF_SUCCESS;
}

}  // namespace

hackrf_device_list_t *hackrf_device_list() {
    static hackrf_device_list_t list;
    list.devicecount = seat().unplugged() ? 0 : 1;
    return &list;
}
int hackrf_device_list_open(hackrf_device_list_t *, int, hackrf_device **device) {
    return openOnly(device);
}
int hackrf_open_by_serial(const char *, hackrf_device **device) { return openOnly(device); }
int hackrf_close(hackrf_device *device) {
    hackrf_stop_tx(device);
    delete device;
    seat().release();
    return HACKRF_SUCCESS;
}

const char *hackrf_error_name(hackrf_error) { return "HackRF error"; }
const char *hackrf_board_id_name(hackrf_board_id) { return "HackRF One"; }
int hackrf_board_id_read(hackrf_device *, uint8_t *id) { return *id = 2, HACKRF_SUCCESS; }
int hackrf_version_string_read(hackrf_device *, char *version, uint8_t length) {
    snprintf(version, length, "stand-in");
    return HACKRF_SUCCESS;
}
int hackrf_board_partid_serialno_read(hackrf_device *, read_partid_serialno_t *ids) {
    *ids = {{1, 2}, {0, 0, 0, 1}};
    return HACKRF_SUCCESS;
}
int hackrf_set_sample_rate(hackrf_device *device, const double hz) {
    return device->rateHz = hz, HACKRF_SUCCESS;
}

int hackrf_start_tx(hackrf_device *device, hackrf_sample_block_cb_fn fill, void *context) {
    hackrf_stop_tx(device);
    device->streaming = true;
    device->sender = std::thread(send, device, fill, context);
    return HACKRF_SUCCESS;
}
int hackrf_stop_tx(hackrf_device *device) {
    device->streaming = false;
    if (device->sender.joinable()) device->sender.join();
    return HACKRF_SUCCESS;
}
int hackrf_is_streaming(hackrf_device *device) {
    return device->streaming ? HACKRF_TRUE : HACKRF_ERROR_STREAMING_EXIT_CALLED;
}
