package pki

import (
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/net/idna"
)

// MaxHosts bounds the host names of one audit, and so of one TLS certificate.
const MaxHosts = 16

// The last label starts with a letter, so that no resolver reads the name as an address.
var dnsName = regexp.MustCompile(`^([a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?\.)*[a-z]([a-z0-9-]{0,61}[a-z0-9])?$`)

// ParseHosts returns DNS names and IP addresses in their one spelling, sorted
// and without repeats.
func ParseHosts(names []string) (hosts []string, _ error) {
	if len(names) > MaxHosts {
		return nil, fmt.Errorf("there are %d hosts; the limit is %d", len(names), MaxHosts)
	}
	for _, name := range names {
		host, err := parseHost(strings.TrimSpace(name))
		if err != nil {
			return nil, err
		}
		hosts = append(hosts, host)
	}
	slices.Sort(hosts)
	return slices.Compact(hosts), nil
}

func parseHost(name string) (string, error) {
	if address, err := netip.ParseAddr(name); err == nil {
		if !IsHostAddress(address) {
			return "", fmt.Errorf("%.64q is not the address of one host", name)
		}
		return address.Unmap().String(), nil
	}
	if strings.Contains(name, "*") {
		return "", fmt.Errorf("the host %.100q is a wildcard; name each host", name)
	}
	// Auditors are shown the ASCII form, in which look-alike letters stand out.
	host, err := idna.Lookup.ToASCII(strings.TrimSuffix(name, "."))
	if err != nil || len(host) > 253 || !dnsName.MatchString(host) {
		return "", fmt.Errorf("the host %.100q is not a DNS name or an IP address; leave out any scheme, port or path", name)
	}
	return host, nil
}

// IsHostAddress reports whether an address can be a source's. A link-local one
// cannot: it means another machine on each network, such as a cloud's metadata service.
func IsHostAddress(address netip.Addr) bool {
	return address.Zone() == "" && (address.IsGlobalUnicast() || address.IsLoopback())
}
