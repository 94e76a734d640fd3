import { Injectable, type OnModuleInit, type Type } from '@nestjs/common';
import { DiscoveryService, LazyModuleLoader } from '@nestjs/core';
import { StartupError } from '../common/index.js';

interface Kind {
  decorator: string;
  matches: (type: unknown) => boolean;
  found: Map<Type, Token>;
}

/** What a provider is resolved by. */
export type Token = Type | string | symbol;

/**
 * Finds the providers whose classes have a decorator, under whatever token. If such a class is provided
 * in a way that keeps its decorator from taking effect, start-up fails with an error that says so.
 */
@Injectable()
export class Declarations implements OnModuleInit {
  private readonly kinds: Kind[] = [];

  constructor(
    private readonly discovery: DiscoveryService,
    loader: LazyModuleLoader,
  ) {
    // Nest has no hook for a module that is loaded lazily, so its loader is wrapped.
    const load = loader.load.bind(loader);
    loader.load = async (...args) => {
      const module = await load(...args);
      this.refuseOthers(
        'is in a lazily loaded module, which workers would not know. Import that module at start-up',
      );
      return module;
    };
  }

  /** The token of each provided class that `matches`. Call it in a constructor. */
  find<T>(
    decorator: string,
    matches: (type: unknown) => boolean,
  ): Map<Type<T>, Token> {
    const found = new Map<Type, Token>();
    for (const { token, metatype } of this.discovery.getProviders()) {
      // The token is tried first, so that a class is still found when a test has put a stand-in under its token.
      const type = [token, metatype].find(matches) as Type | undefined;
      if (type && (type === token || !found.has(type)))
        found.set(type, token as Token);
    }
    this.kinds.push({ decorator, matches, found });
    return found;
  }

  onModuleInit(): void {
    this.refuseOthers(
      'is provided as a value or by a factory under another token. Provide it under its own class',
    );
  }

  private refuseOthers(reason: string): void {
    for (const { token, metatype, instance } of this.discovery.getProviders()) {
      const own = Object.getPrototypeOf(instance ?? {})?.constructor;
      for (const { decorator, matches, found } of this.kinds) {
        const type = [token, metatype, own].find(matches);
        if (type && !found.has(type))
          throw new StartupError(`${decorator} on ${type.name}: it ${reason}.`);
      }
    }
  }
}
