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
 * Finds the providers whose classes have a decorator, under whatever token. Where Nest provides one
 * in a way that cannot take effect, that is an error rather than silence.
 */
@Injectable()
export class Declarations implements OnModuleInit {
  private readonly kinds: Kind[] = [];

  constructor(
    private readonly discovery: DiscoveryService,
    loader: LazyModuleLoader,
  ) {
    // Nest tells nobody of a module that is loaded later.
    const load = loader.load.bind(loader);
    loader.load = async (...given) => {
      const module = await load(...given);
      this.refuseOthers(
        'is in a lazily loaded module, which workers would not know. Import that module at start-up',
      );
      return module;
    };
  }

  /** The token of each such class. Call it in a constructor. */
  find<T>(
    decorator: string,
    matches: (type: unknown) => boolean,
  ): Map<Type<T>, Token> {
    const found = new Map<Type, Token>();
    for (const { token, metatype } of this.discovery.getProviders()) {
      // The token comes first, so that a test can put a stand-in under it.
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
