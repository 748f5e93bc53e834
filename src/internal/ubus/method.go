package ubus

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"strings"
)

// Status is ubus's code for how a call ended. The ubus command exits with it.
type Status uint32

// The codes in use, as in ubusmsg.h.
const (
	ok              Status = 0
	InvalidArgument Status = 2
	MethodNotFound  Status = 3
	Timeout         Status = 7
	Failed          Status = 9 // "Unknown error"
	NoMemory        Status = 11
)

// Error is a failure with a code other than Failed.
type Error struct {
	Status Status
	Err    error
}

func (e Error) Error() string { return e.Err.Error() }
func (e Error) Unwrap() error { return e.Err }

func statusOf(err error) Status {
	if e, coded := errors.AsType[Error](err); coded {
		return e.Status
	}
	if errors.Is(err, context.DeadlineExceeded) {
		return Timeout
	}
	return Failed
}

// Method takes and returns JSON, so it can be called without ubus too.
type Method struct {
	// Call returns what marshals as a JSON object. Several calls run at once.
	Call      func(ctx context.Context, args json.RawMessage) (any, error)
	signature map[string]int // the arguments' types
}

// NewMethod makes a Method whose arguments are the fields of the struct Args,
// under their JSON names. Others, and values of a wrong type, are refused.
func NewMethod[Args any](call func(context.Context, Args) (any, error)) Method {
	signature := map[string]int{}
	for field := range reflect.TypeFor[Args]().Fields() {
		name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
		signature[name] = typeOf(field.Type.Kind())
	}
	return Method{signature: signature, Call: func(ctx context.Context, text json.RawMessage) (any, error) {
		var args Args
		if err := decodeArgs(text, &args); err != nil {
			return nil, Error{InvalidArgument, err}
		}
		return call(ctx, args)
	}}
}

func decodeArgs(text []byte, args any) error {
	if len(text) == 0 {
		return nil
	}
	d := json.NewDecoder(bytes.NewReader(text))
	d.DisallowUnknownFields()
	err := d.Decode(args)
	if e, wrongType := errors.AsType[*json.UnmarshalTypeError](err); wrongType {
		return fmt.Errorf("%s must be a %v, not a %s", cmp.Or(e.Field, "the argument"), e.Type.Kind(), e.Value)
	} else if err != nil {
		return errors.New(strings.Replace(err.Error(), "json: unknown field", "unknown argument", 1))
	}
	return nil
}

func typeOf(kind reflect.Kind) int {
	switch kind {
	case reflect.String:
		return typeString
	case reflect.Bool:
		return typeBool
	case reflect.Slice:
		return typeArray
	case reflect.Map, reflect.Struct:
		return typeTable
	default:
		return typeInt32
	}
}
