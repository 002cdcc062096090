// Takes the place of libusb under libuhd, with one B210 on the bus.
// This file is the USB side: descriptors, the FX3 controller's requests, and transfers.

#include "b210.hpp"

#include <libusb-1.0/libusb.h>

#include <chrono>
#include <condition_variable>
#include <cstring>
#include <mutex>

namespace {

using bench::Ns;
using bench::seat;

enum Endpoint { SAMPLES_OUT = 0x02, COMMANDS_OUT = 0x04, SAMPLES_IN = 0x86, REPLIES_IN = 0x88 };

// The USB controller. Its firmware is loaded already, and it takes any file as an FPGA image.
class Fx3 {
public:
    enum Request {
        FPGA_START = 0x02,
        FPGA_DATA = 0x12,
        GET_VERSION = 0x15,
        SET_FPGA_HASH = 0x1c,
        GET_FPGA_HASH = 0x1d,
        FPGA_CONFIGURE = 0x55,
        RESET_FPGA_BUS = 0x72,
        GET_USB_SPEED = 0x80,
        GET_STATE = 0x83,
        READ_EEPROM = 0xbb,
    };

    void serve(uint8_t request, uint16_t index, unsigned char *data, uint16_t length) {
        switch (request) {
            case GET_VERSION: data[0] = 8; break;
            case GET_USB_SPEED: data[0] = 3; break;
            case GET_STATE: data[0] = state; break;
            case FPGA_CONFIGURE: state = FPGA_READY; break;
            case FPGA_START: state = CONFIGURING; break;
            case FPGA_DATA: state = RUNNING; break;
            case SET_FPGA_HASH: memcpy(&fpgaHash, data, sizeof fpgaHash); break;
            case GET_FPGA_HASH: memcpy(data, &fpgaHash, sizeof fpgaHash); break;
            case READ_EEPROM: readEeprom(index, data, length); break;
        }
    }

private:
    static void readEeprom(uint16_t address, unsigned char *data, uint16_t length) {
        constexpr uint32_t FIRST_LAYOUT = 0xb2145943;
        constexpr int REVISION_AT = 0, PRODUCT_AT = 2, SERIAL_AT = 27, B210 = 2;
        if (address == 0) {
            memcpy(data, &FIRST_LAYOUT, sizeof FIRST_LAYOUT);
        } else if (length > SERIAL_AT) {
            data[REVISION_AT] = 4;
            data[PRODUCT_AT] = B210;
            seat().name.copy(reinterpret_cast<char *>(data) + SERIAL_AT, length - SERIAL_AT - 1);
        }
    }
    enum { FPGA_READY = 1, CONFIGURING = 2, RUNNING = 4 } state = RUNNING;
    uint32_t fpgaHash = 0;
};

class Bus {
public:
    int control(uint8_t type, uint8_t request, uint16_t index, unsigned char *data,
                uint16_t length) {
        const std::lock_guard lock(mutex);
        if (seat().unplugged()) return LIBUSB_ERROR_NO_DEVICE;
        if (type & LIBUSB_ENDPOINT_IN) memset(data, 0, length);
        if (request == Fx3::RESET_FPGA_BUS) fpga.reset();
        fx3.serve(request, index, data, length);
        return length;
    }

    int submit(libusb_transfer *transfer) {
        const std::lock_guard lock(mutex);
        if (seat().unplugged()) return LIBUSB_ERROR_NO_DEVICE;
        const auto *words = reinterpret_cast<const uint32_t *>(transfer->buffer);
        const Ns time = bench::now();
        switch (transfer->endpoint) {
            case SAMPLES_IN: sampleReads.push_back(transfer); break;
            case REPLIES_IN: replyReads.push_back(transfer); break;
            case SAMPLES_OUT: writes.push_back({fpga.transmit(words, time), transfer}); break;
            case COMMANDS_OUT:
                fpga.command(words, time);
                finish(transfer, transfer->length);
                break;
        }
        completeTransfers(time);
        if (nextDue(time) < sleepsUntil) changed.notify_all();
        return LIBUSB_SUCCESS;
    }

    int cancel(libusb_transfer *transfer) {
        const std::lock_guard lock(mutex);
        const auto isIt = [&](const Write &write) { return write.transfer == transfer; };
        if (!(std::erase(sampleReads, transfer) + std::erase(replyReads, transfer) +
              std::erase_if(writes, isIt)))
            return LIBUSB_ERROR_NOT_FOUND;
        finish(transfer, 0, LIBUSB_TRANSFER_CANCELLED);
        return LIBUSB_SUCCESS;
    }

    // One turn of libuhd's event thread: sleep until something is due, and do it.
    void handleEvents() {
        std::unique_lock lock(mutex);
        Ns time = bench::now();
        sleepsUntil = nextDue(time);
        changed.wait_for(lock, std::chrono::nanoseconds(sleepsUntil - time));
        if (seat().unplugged()) return failTransfers();
        time = bench::now();
        for (auto due = fpga.nextDelivery(); due && *due <= time; due = fpga.nextDelivery()) {
            fpga.deliver(time);
            fill(sampleReads, fpga.received);
        }
        completeTransfers(time);
    }

private:
    struct Write {
        Ns accepted;
        libusb_transfer *transfer;
    };

    Ns nextDue(Ns time) {
        constexpr Ns IDLE = bench::SECOND / 50;  // how soon an unplugging is noticed
        const Ns due = std::min(time + IDLE, fpga.nextDelivery().value_or(INT64_MAX));
        return writes.empty() ? due : std::min(due, writes.front().accepted);
    }

    static void finish(libusb_transfer *transfer, int bytes,
                       libusb_transfer_status status = LIBUSB_TRANSFER_COMPLETED) {
        transfer->actual_length = bytes;
        transfer->status = status;
        transfer->callback(transfer);
    }

    static void fill(std::deque<libusb_transfer *> &reads, std::deque<b210::Packet> &packets) {
        for (; !reads.empty() && !packets.empty(); reads.pop_front(), packets.pop_front()) {
            const int bytes = std::min<int>(packets.front().size() * 4, reads.front()->length);
            memcpy(reads.front()->buffer, packets.front().data(), bytes);
            finish(reads.front(), bytes);
        }
    }

    void completeTransfers(Ns time) {
        fill(replyReads, fpga.replies);
        fill(sampleReads, fpga.received);
        for (; !writes.empty() && writes.front().accepted <= time; writes.pop_front())
            finish(writes.front().transfer, writes.front().transfer->length);
    }

    void failTransfers() {
        fpga.reset();
        for (auto *reads : {&sampleReads, &replyReads})
            for (; !reads->empty(); reads->pop_front())
                finish(reads->front(), 0, LIBUSB_TRANSFER_NO_DEVICE);
        for (; !writes.empty(); writes.pop_front())
            finish(writes.front().transfer, 0, LIBUSB_TRANSFER_NO_DEVICE);
    }

    std::mutex mutex;
    std::condition_variable changed;
    Ns sleepsUntil = 0;
    Fx3 fx3;
    b210::Fpga fpga;
    std::deque<libusb_transfer *> sampleReads, replyReads;
    std::deque<Write> writes;
};

Bus &bus() {
    static Bus *const only = new Bus;  // never destroyed, like the seat
    return *only;
}

// libusb's handles are opaque, and there is one of each.
template <class Handle>
Handle *token() {
    static char place;
    return reinterpret_cast<Handle *>(&place);
}

}  // namespace

extern "C" {

int libusb_init(libusb_context **context) {
    if (context) *context = token<libusb_context>();
    return LIBUSB_SUCCESS;
}
void libusb_exit(libusb_context *) {}
int libusb_set_option(libusb_context *, libusb_option, ...) { return LIBUSB_SUCCESS; }

ssize_t libusb_get_device_list(libusb_context *, libusb_device ***list) {
    static libusb_device *devices[] = {token<libusb_device>(), nullptr};
    const bool absent = seat().unplugged();
    *list = absent ? &devices[1] : devices;
    return absent ? 0 : 1;
}
void libusb_free_device_list(libusb_device **, int) {}
void libusb_unref_device(libusb_device *) {}

enum StringIndex { MAKER = 1, PRODUCT, SERIAL };

int libusb_get_device_descriptor(libusb_device *, libusb_device_descriptor *descriptor) {
    *descriptor = {.idVendor = 0x2500,
                   .idProduct = 0x0020,
                   .iManufacturer = MAKER,
                   .iProduct = PRODUCT,
                   .iSerialNumber = SERIAL};
    return LIBUSB_SUCCESS;
}
int libusb_get_string_descriptor_ascii(libusb_device_handle *, uint8_t index, unsigned char *data,
                                       int length) {
    const std::string text = index == MAKER     ? "Ettus Research LLC"
                             : index == PRODUCT ? "USRP B200"
                                                : seat().name;
    return snprintf(reinterpret_cast<char *>(data), length, "%s", text.c_str());
}

int libusb_open(libusb_device *, libusb_device_handle **handle) {
    *handle = token<libusb_device_handle>();
    return seat().unplugged() ? LIBUSB_ERROR_NO_DEVICE : LIBUSB_SUCCESS;
}
void libusb_close(libusb_device_handle *) {}
int libusb_claim_interface(libusb_device_handle *, int) {
    return seat().claim() ? LIBUSB_SUCCESS : LIBUSB_ERROR_BUSY;
}
int libusb_release_interface(libusb_device_handle *, int) {
    seat().release();
    return LIBUSB_SUCCESS;
}
int libusb_clear_halt(libusb_device_handle *, unsigned char) { return LIBUSB_SUCCESS; }
int libusb_reset_device(libusb_device_handle *) { return LIBUSB_SUCCESS; }

int libusb_control_transfer(libusb_device_handle *, uint8_t type, uint8_t request, uint16_t,
                            uint16_t index, unsigned char *data, uint16_t length, unsigned) {
    return bus().control(type, request, index, data, length);
}
// libuhd uses this only to empty an endpoint as it opens.
int libusb_bulk_transfer(libusb_device_handle *, unsigned char, unsigned char *, int,
                         int *transferred, unsigned) {
    *transferred = 0;
    return LIBUSB_ERROR_TIMEOUT;
}

libusb_transfer *libusb_alloc_transfer(int) {
    return static_cast<libusb_transfer *>(calloc(1, sizeof(libusb_transfer)));
}
void libusb_free_transfer(libusb_transfer *transfer) { free(transfer); }
int libusb_submit_transfer(libusb_transfer *transfer) { return bus().submit(transfer); }
int libusb_cancel_transfer(libusb_transfer *transfer) { return bus().cancel(transfer); }
int libusb_handle_events_timeout(libusb_context *, timeval *) {
    bus().handleEvents();
    return LIBUSB_SUCCESS;
}

}  // extern "C"
