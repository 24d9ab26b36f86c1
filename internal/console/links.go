package console

import "strings"

// Root returns the way from this page to the listener's "/". It is relative,
// since a proxy may serve the public pages under a path.
func (v *visit) Root() string {
	return "./" + strings.Repeat("../", strings.Count(v.r.URL.EscapedPath(), "/")-1)
}

// Public returns the address of a public page.
func (v *visit) Public(path string) string {
	if v.Desk {
		return strings.TrimRight(v.console.PublicURL, "/") + path
	}
	return v.Root() + path[1:]
}

type link struct {
	Title, Address string
	Current        bool
}

// Menu returns the pages that the visitor may open.
func (v *visit) Menu() []link {
	to := func(title, path string) link { return link{title, v.Root() + path[1:], v.r.URL.Path == path} }
	if !v.Desk {
		return []link{
			to("Hierarchy", "/"), to("Sources", "/console/sources"), to("Ceremonies", "/console/ceremonies"), to("Check a warrant", "/console/check"),
		}
	}
	var menu []link
	offer := func(title, path, route string) {
		if v.may(route) {
			menu = append(menu, to(title, path))
		}
	}
	offer("Audit queue", deskPath, apiEnrolments)
	offer("Revoke", "/operator/revoke", apiRevoke)
	offer("Expiries", "/operator/expiries", apiSignIn)
	offer("Audit trail", "/operator/trail", apiEvents)
	return append(menu, link{Title: "Public pages", Address: v.Public("/")})
}
