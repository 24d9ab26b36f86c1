package console

import (
	"embed"
	"fmt"
	"html/template"
	"net/http"
	"strings"
	"time"

	"github.com/warrant-ca/wcad/internal/plaintext"
)

//go:embed frame.html style.css pages
var files embed.FS

// parseTemplates returns each file of pages inside the frame, by its name.
func parseTemplates() (map[string]*template.Template, error) {
	functions := template.FuncMap{
		"line":  plaintext.Line,
		"lines": plaintext.Lines,
		"day":   func(t time.Time) string { return t.UTC().Format(time.DateOnly) },
		"when":  func(t time.Time) string { return t.UTC().Format("2006-01-02 15:04:05 UTC") },
		"name":  func(urn string) string { return urn[strings.LastIndex(urn, ":")+1:] },
		"actor": splitActor,
		"left":  func(t time.Time) string { return daysLeft(time.Until(t)) },
	}
	pages, err := files.ReadDir("pages")
	templates := map[string]*template.Template{}
	for i := 0; err == nil && i < len(pages); i++ {
		name := pages[i].Name()
		templates[strings.TrimSuffix(name, ".html")], err = template.New("frame.html").Funcs(functions).ParseFS(files, "frame.html", "pages/"+name)
	}
	return templates, err
}

func daysLeft(d time.Duration) string {
	switch days := int(d.Hours() / 24); {
	case d < 0:
		return "ended"
	case days == 0:
		return "under a day"
	case days == 1:
		return "1 day"
	default:
		return fmt.Sprintf("%d days", days)
	}
}

func styleSheet(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Cache-Control", "public, max-age=300")
	http.ServeFileFS(w, r, files, "style.css")
}
