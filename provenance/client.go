package provenance

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"strings"

	"github.com/warrant-ca/wcad/internal/fetch"
	"github.com/warrant-ca/wcad/internal/httpd"
	"github.com/warrant-ca/wcad/provenance/internal/wire"
	"github.com/warrant-ca/wcad/warrant"
)

// A Client reaches a layer over HTTP, as an agent or a reviewer. It believes the
// layer: to trust only the root, check each Certificate with a warrant.Verifier.
type Client struct {
	URL, Token string
	Run        string         // of steps, and of calls that name none
	HTTPClient *http.Client   // may be nil
	Limits     warrant.Limits // as the layer's
}

// Catalog implements [Caller].
func (c *Client) Catalog(ctx context.Context) (Catalog, error) {
	return exchange[Catalog](ctx, c, "/v1/sources", nil)
}

// Call implements [Caller].
func (c *Client) Call(ctx context.Context, request Request) (*Delivery, error) {
	body, err := request.MarshalJSON()
	if err != nil {
		return nil, err
	}
	inRun := *c
	inRun.Run = cmp.Or(request.Run, c.Run)
	delivery, err := exchange[Delivery](ctx, &inRun, "/v1/call", body)
	if err != nil {
		return nil, err
	}
	return &delivery, nil
}

// Unreviewed lists the writes that await review, oldest first.
func (c *Client) Unreviewed(ctx context.Context) ([]Write, error) {
	return exchange[[]Write](ctx, c, "/v1/reviews", nil)
}

// Release records a review.
func (c *Client) Release(ctx context.Context, review Review) (Release, error) {
	body, err := json.Marshal(review)
	if err != nil {
		return Release{}, err
	}
	return exchange[Release](ctx, c, "/v1/reviews", body)
}

func exchange[T any](ctx context.Context, c *Client, path string, body []byte) (result T, _ error) {
	method := http.MethodGet
	if body != nil {
		method = http.MethodPost
	}
	request, err := http.NewRequestWithContext(ctx, method, strings.TrimSuffix(c.URL, "/")+path, bytes.NewReader(body))
	if err != nil {
		return result, err
	}
	request.Header.Set("Authorization", "Bearer "+c.Token)
	request.Header.Set("Content-Type", "application/json")
	if c.Run != "" {
		request.Header.Set(RunHeader, c.Run)
	}
	response, err := fetch.Client(c.HTTPClient).Do(request)
	if err != nil {
		return result, err
	}
	defer response.Body.Close()
	if body, err = wire.ReadAll(response.Body, response.ContentLength, 2*c.Limits.MaxDocument()); err != nil {
		return result, err
	}
	if response.StatusCode == http.StatusOK {
		err = json.Unmarshal(body, &result)
		return result, err
	}
	var problem httpd.Problem
	if json.Unmarshal(body, &problem) != nil || problem.Reason == "" {
		return result, fmt.Errorf("%w; is that a provenance layer?", fetch.StatusError{Host: request.URL.Host, Code: response.StatusCode})
	}
	retryAt, _ := http.ParseTime(response.Header.Get("Retry-After")) // zero unless it is a date
	return result, &Refusal{warrant.Reason(problem.Reason), problem.Detail, response.StatusCode, retryAt}
}
