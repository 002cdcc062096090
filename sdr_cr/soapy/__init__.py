"""SoapySDR through its C API. The system's library is loaded only when a radio is wanted."""
