// Takes the place of libavahi-client under SoapyRemote's server, which exits if it finds no Avahi
// daemon. This client is always still connecting, so the server is announced to nobody.

extern "C" {

void *avahi_client_new(void *, int, void *, void *, int *error) {
    static char client;
    *error = 0;
    return &client;
}
int avahi_client_get_state(void *) {
    constexpr int CONNECTING = 101;
    return CONNECTING;
}
void avahi_client_free(void *) {}
const char *avahi_client_get_version_string(void *) { return "stand-in"; }
const char *avahi_client_get_host_name(void *) { return "localhost"; }
const char *avahi_client_get_domain_name(void *) { return "local"; }
const char *avahi_client_get_host_name_fqdn(void *) { return "localhost.local"; }
void *avahi_entry_group_new(void *, void *, void *) { return nullptr; }

}  // extern "C"
