package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"meshcluster/internal/pack/usign"
)

// loadKey reads a key. The default one lives outside the checkout, where git
// can neither commit it nor clean it away.
func loadKey(name string) (usign.Key, error) {
	if name == "" {
		config, err := os.UserConfigDir()
		if err != nil {
			return usign.Key{}, fmt.Errorf("no place for a signing key, so give --key: %w", err)
		}
		name = filepath.Join(config, "meshcluster", "feed.key")
		if err := createKey(name); err != nil && !errors.Is(err, fs.ErrExist) {
			return usign.Key{}, err
		}
	}
	text, err := os.ReadFile(name)
	if err != nil {
		return usign.Key{}, err
	}
	key, err := usign.Parse(text)
	if err != nil {
		return key, fmt.Errorf("%s: %w", name, err)
	}
	return key, nil
}

func createKey(name string) error {
	if err := os.MkdirAll(filepath.Dir(name), 0o700); err != nil {
		return err
	}
	f, err := os.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	_, err = f.Write(usign.Generate().SecretFile())
	if err := errors.Join(err, f.Close()); err != nil {
		return errors.Join(err, os.Remove(name))
	}
	fmt.Printf("Made the signing key %s. Keep it: routers that trust it take upgrades only from its holder.\n", name)
	return nil
}
