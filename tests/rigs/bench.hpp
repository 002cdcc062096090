// What every stand-in shares: its settings, the host's clock, the air, and its own records.
// workbench.py makes the files, and mirrors the layouts of `Controls` and `Emission`.
#pragma once

#include <fcntl.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <cmath>
#include <complex>
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <ctime>
#include <random>
#include <string>
#include <vector>

namespace bench {

using Sample = std::complex<float>;  // full scale is 1
using Ns = int64_t;                  // Unix time, or a duration, in nanoseconds
constexpr Ns SECOND = 1'000'000'000;

inline std::string text(const char *key) {
    const char *value = getenv(key);
    if (!value) {
        fprintf(stderr, "%s is not set. Start a stand-in through tests/rigs.\n", key);
        abort();
    }
    return value;
}
inline double number(const char *key) { return std::stod(text(key)); }
inline float amplitude(const char *keyInDb) { return std::pow(10, number(keyInDb) / 20); }

inline Ns now() {
    timespec time;
    clock_gettime(CLOCK_REALTIME, &time);
    return time.tv_sec * SECOND + time.tv_nsec;
}
inline void sleepUntil(Ns when) {
    const timespec time{when / SECOND, when % SECOND};
    while (clock_nanosleep(CLOCK_REALTIME, TIMER_ABSTIME, &time, nullptr)) {
    }
}
inline Ns duration(int64_t samples, double rateHz) { return llroundl(samples * 1e9L / rateHz); }

// Rounds to a converter's code, and clips at its rails.
inline int32_t quantise(float value, float lowest, float highest) {
    const float clipped = std::min(std::max(value, lowest), highest);
    return int32_t(clipped - lowest + 0.5f) + int32_t(lowest);
}

constexpr int MAX_RADIOS = 4, MAX_SPELLS = 1024;

// What a test changes while the radios run.
struct Controls {
    std::atomic<int64_t> unplugged[MAX_RADIOS];
    std::atomic<int64_t> spellCount;
    struct Spell {  // of the primary
        std::atomic<Ns> on, off;
        double amplitude;
    } spells[MAX_SPELLS];
};

// What one radio has sent lately. A sample's index is its Unix time times the sample rate, so
// radios that hear each other must share a rate. A page is valid only for the indices it names.
struct Lane {
    static constexpr int64_t PAGE_SAMPLES = 512, PAGES = 4096;
    struct Page {
        std::atomic<int64_t> number;
        Sample samples[PAGE_SAMPLES];
    } pages[PAGES];

    // Calls visit(page, its number, place in the page, place in the span, count) along a span.
    template <class Visit>
    void walk(int64_t first, int64_t count, Visit visit) {
        for (int64_t done = 0; done < count;) {
            const int64_t number = (first + done) / PAGE_SAMPLES;
            const int64_t place = (first + done) % PAGE_SAMPLES;
            const int64_t run = std::min(count - done, PAGE_SAMPLES - place);
            visit(pages[number % PAGES], number, place, done, run);
            done += run;
        }
    }
};

// One entry of a radio's record: a short stretch that starts and ends with a sample other than 0.
struct Emission {
    Ns start, end;
    float rms, peak;
};

// One radio's place on the bench.
class Seat {
public:
    const std::string name = text("RIG_NAME");

    bool unplugged() const { return controls->unplugged[index]; }

    // Takes the radio for this process, as claiming a USB interface does.
    bool claim() {
        if (flock(lockFile, LOCK_EX | LOCK_NB)) return false;
        claims++;
        return true;
    }
    void release() {
        if (--claims == 0) flock(lockFile, LOCK_UN);
    }

    void note(const char *event, double value = 0) {
        dprintf(eventFile, "%lld %s %.17g\n", static_cast<long long>(now()), event, value);
    }

    // Puts samples on the air from `start`, and into the record.
    void emit(Ns start, double rateHz, const Sample *samples, int64_t count) {
        record(start, rateHz, samples, count);
        const int64_t first = indexAt(start, rateHz);
        const double cyclesPerSample = offsetHz / rateHz;
        const Sample step = std::polar(1.0f, float(2 * M_PI * cyclesPerSample));
        lanes[index].walk(
            first, count, [&](auto &page, auto number, auto place, auto at, auto run) {
                if (page.number != number) std::fill_n(page.samples, Lane::PAGE_SAMPLES, Sample());
                const long double cycles = static_cast<long double>(first + at) * cyclesPerSample;
                Sample carrier = std::polar(1.0f, float(2 * M_PI * fmodl(cycles, 1)));
                for (int64_t i = 0; i < run; i++, carrier *= step)
                    page.samples[place + i] = samples[at + i] * carrier;
                page.number = number;
            });
    }

    // Must come before `hear`. It takes long enough to overflow a stream that has started.
    void prepareToHear() {
        std::normal_distribution<float> normal(0, M_SQRT1_2);
        while (gaussian.size() < GAUSSIAN_SAMPLES)
            gaussian.push_back({normal(random), normal(random)});
    }

    // Fills `out` with what an antenna hears from `start`: noise, the radios and the primary.
    void hear(Ns start, double rateHz, int antenna, Sample *out, int64_t count) {
        const Sample *noise = &gaussian[random() % (GAUSSIAN_SAMPLES - count)];
        for (int64_t i = 0; i < count; i++) out[i] = noise[i] * noiseAmplitude;

        const int64_t first = indexAt(start, rateHz);
        for (int sender = 0; sender < MAX_RADIOS; sender++) {
            const Sample gain = std::polar(sender == index ? leak : path, antenna * RADIO_PHASE);
            lanes[sender].walk(first, count,
                               [&](auto &page, auto number, auto place, auto at, auto run) {
                                   if (page.number != number) return;
                                   for (int64_t i = 0; i < run; i++)
                                       out[at + i] += page.samples[place + i] * gain;
                               });
        }

        for (int64_t n = 0; n < controls->spellCount; n++) {
            const auto &spell = controls->spells[n];
            const int64_t from = std::max(indexAt(spell.on, rateHz), first);
            const int64_t to = std::min(indexAt(spell.off, rateHz), first + count);
            if (from >= to) continue;
            const Sample gain = std::polar(float(spell.amplitude), antenna * PRIMARY_PHASE);
            // The table is read backwards, so that the primary never matches the noise.
            for (int64_t i = from; i < to; i++)
                out[i - first] += gaussian[~i & (GAUSSIAN_SAMPLES - 1)] * gain;
        }
    }

private:
    static constexpr int64_t GAUSSIAN_SAMPLES = 1 << 20;
    static constexpr int64_t RECORD_SAMPLES = 256;  // the most that one Emission covers
    // From one antenna to the next, in radians. They differ so that a beam can tell them apart.
    static constexpr float RADIO_PHASE = 0.9f, PRIMARY_PHASE = -1.7f;

    static int64_t indexAt(Ns time, double rateHz) { return llroundl(time * 1e-9L * rateHz); }

    static int openFile(const std::string &file, int flags) {
        return open((text("RIG_FOLDER") + "/" + file).c_str(), flags | O_CREAT | O_CLOEXEC, 0600);
    }
    template <class Layout>
    static Layout *share(const char *file, size_t count) {
        const int handle = openFile(file, O_RDWR);
        const size_t bytes = count * sizeof(Layout);
        if (ftruncate(handle, bytes)) abort();
        void *memory = mmap(nullptr, bytes, PROT_READ | PROT_WRITE, MAP_SHARED, handle, 0);
        close(handle);
        return static_cast<Layout *>(memory);
    }

    void record(Ns start, double rateHz, const Sample *samples, int64_t count) {
        std::vector<Emission> entries;
        for (int64_t piece = 0; piece < count; piece += RECORD_SAMPLES) {
            int64_t from = piece, to = std::min(piece + RECORD_SAMPLES, count);
            while (from < to && samples[from] == Sample()) from++;
            while (from < to && samples[to - 1] == Sample()) to--;
            if (from == to) continue;
            float energy = 0, peakPower = 0;
            for (int64_t i = from; i < to; i++) {
                const float re = samples[i].real(), im = samples[i].imag();
                energy += re * re + im * im;
                peakPower = std::max(peakPower, re * re + im * im);
            }
            entries.push_back({start + duration(from, rateHz), start + duration(to, rateHz),
                               std::sqrt(energy / (to - from)), std::sqrt(peakPower)});
        }
        if (write(recordFile, entries.data(), entries.size() * sizeof(Emission)) < 0) abort();
    }

    const int index = number("RIG_INDEX");
    const float noiseAmplitude = amplitude("RIG_NOISE_DBFS");
    const float path = amplitude("RIG_PATH_DB"), leak = amplitude("RIG_LEAK_DB");
    const double offsetHz = number("RIG_OFFSET_HZ");
    Controls *const controls = share<Controls>("controls", 1);
    Lane *const lanes = share<Lane>("air", MAX_RADIOS);
    const int lockFile = openFile(name + ".lock", O_RDWR);
    const int eventFile = openFile(name + ".events", O_WRONLY | O_APPEND);
    const int recordFile = openFile(name + ".record", O_WRONLY | O_APPEND);
    std::atomic<int> claims{0};
    std::vector<Sample> gaussian;  // of unit power
    std::mt19937 random{unsigned(index) + 1};
};

// Never destroyed, since a driver's threads may outlive the static destructors.
inline Seat &seat() {
    static Seat *const only = new Seat;
    return *only;
}

}  // namespace bench
