// The SoapySDR driver "fake".

#include "fake_radio.hpp"

static const SoapySDR::Registry registry("fake", &find, &make<FakeRadio>, SOAPY_SDR_ABI_VERSION);
static const SoapySDR::ModuleVersion version("1.0");
